"""`murd combat`."""

from collections.abc import Sequence
from typing import Any

import murd
from murd.errors import MurdError

_MOST_LISTED = 2000  # columns; beyond this they are vertices, and nobody reads their names


def combat(
    table: str,
    out: str,
    *,
    site: str | None = None,
    keep: str | None = None,
    features: str | None = None,
    reference: str | None = None,
    fit_on: str | None = None,
    smooth: str | None = None,
    subject: str | None = None,
    log: bool = False,
    mean_only: bool = False,
    report: str | None = None,
    save: str | None = None,
    load: str | None = None,
) -> None:
    """Remove site effects from a table of measures, such as thicknesses or volumes, by ComBat.

    It prints which columns it harmonized, and why it left the others alone.

    Args:
        table: A CSV, TSV or .xlsx file with a row for each scan.
        out: The file for the same table, with its measures harmonized.
        site: The column that names the sites. The default is site.
        keep: Covariates whose effects are to be kept, such as age,sex.
        features: The columns to harmonize, such as 'lh_*,rh_*'. The default is all that look like measures.
        reference: A site that stays as it is, and that the others move to.
        fit_on: Estimate the site effects from some rows only, such as group=control, and remove them from all.
        smooth: Covariates whose effects are kept as curves, such as age over a lifespan.
        subject: The column that names the people, if they were scanned more than once.
        log: Harmonize logarithms, for skewed volumes. Zeros stay zero, and nothing turns negative.
        mean_only: Remove only each site's shift, and leave its variance.
        report: Also write the site's share of each measure before and after, to this .html page or .csv table.
        save: Also write the fit to this JSON file.
        load: Apply the fit in this JSON file, instead of fitting.

    Example:
        murd combat measures.csv harmonized.csv --keep age,sex --save fit.json
        murd combat measures.csv harmonized.csv --load fit.json
    """
    from murd._utils.files import refuse_overwrite
    from murd.tables.kinds import by_reason

    refuse_overwrite(out, [load])
    if report:
        refuse_overwrite(report, [load])
    if save:
        refuse_overwrite(save, [table, out, report])
    options: dict[str, Any] = {
        "site": site,
        "keep": keep,
        "features": features,
        "reference": reference,
        "fit_on": fit_on,
        "smooth": smooth,
        "subject": subject,
        "log": log,
        "mean_only": mean_only,
    }
    given = {name: value for name, value in options.items() if value}
    if load is None:
        fit = murd.combat(table, out, report=report, **given)
    elif given:
        raise MurdError(f"The fit {load} already says which columns to use and how. Give --load alone.")
    else:
        fit = murd.CombatFit.load(load)
        fit.apply(table, out, report=report)
    if save:
        fit.save(save)
    print(f"Wrote {out}. Harmonized {len(fit.features)} columns over {len(fit.combat.sites)} sites: ", end="")
    print(_listed(fit.features))
    if load is not None:
        print("Every other column is not in the fit, and is left as it is.")
    else:
        print("Not harmonized:")
    for reason, names in by_reason(fit.left_alone).items():
        print(f"  {reason}: {_listed(names)}")
    if report:
        print(f"Wrote {report}.")


def _listed(names: Sequence[str]) -> str:
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{', '.join(names[:5])}, {len(names) - 7:,} more, {', '.join(names[-2:])}"
