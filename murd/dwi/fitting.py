"""Fitting a diffusion method on a table of scans."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from murd._utils.checksums import sha256
from murd._utils.config import ConfigLike
from murd._utils.files import PathLike, file_safe, real_path
from murd._utils.workers import Pool
from murd.classical.combat.tables import Names, listed_names
from murd.dwi.catalogue import METHODS, find_method
from murd.dwi.harmonizer import Harmonizer
from murd.dwi.learned.settings import read_settings
from murd.dwi.method import Study
from murd.dwi.options import Options, Shells, read_shells
from murd.dwi.pipeline import KIND
from murd.dwi.preparation.preprocess import Preprocessing
from murd.dwi.preparation.survey import agree_protocols, survey
from murd.errors import MurdError, collect_warnings, unknown, warn
from murd.store.edits import keep_edits
from murd.store.folder import MANIFEST, StoredModel, check_free, read_manifest, write_model
from murd.tables.pairs import travelling_pairs
from murd.tables.scans import ScanRecord, Table, read_table

ENOUGH_SCANS = 16  # a site, for LinearRISH (Karayumak et al., 2019)


def fit(
    table: PathLike,
    *,
    method: str = "linear-rish",
    target: str,
    source: str | Sequence[str] | None = None,
    folder: PathLike | None = None,
    keep: Names = (),
    shells: Shells | None = None,
    order: int | None = None,
    denoise: bool = False,
    unring: bool = False,
    grid: str | float = "input",
    b0_threshold: float | None = None,
    config: ConfigLike | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Harmonizer:
    """Learn how scans of `source` differ from those of `target`. docs/diffusion.md says which method to choose.

    Args:
        table: A table of scans with `path` and `site`. Rows that share `subject` are travelling pairs.
        method: The method's name, such as "linear-rish" or "sh-resnet".
        target: The site to harmonize to.
        source: One site or several. By default, every other site of the table.
        folder: Receives `model/`, `maps/`, and a network's checkpoint and log. The same call again resumes training.
        keep: For combat, the covariates whose effects are to be kept.
        shells: The b-values of the shells to use. By default, all that the scans share.
        order: The highest order of spherical harmonics. By default, the highest that every scan allows.
        denoise: Denoise every scan first, by MP-PCA, now and whenever the fit is applied.
        unring: Remove Gibbs ringing, likewise.
        grid: "target", or a size in mm, resamples every scan, likewise.
        b0_threshold: The highest b that counts as a b0, likewise. By default, each scan's table decides.
        config: For a network: "compact", "paper", or a mapping or JSON file of changed settings.
        steps: A network's budget in steps, per source site.
        minutes: Its budget in minutes instead. The default is 3.
        seed: Decides a network's first weights and its batches.
        split: The table's rows to use; `train` if it has splits.
        contrast: The table's contrast to use, if it has several.
        workers: Processes for registration; by default one per core.
        scheduler: Instead, the address of a Dask scheduler.
        progress: Show progress bars in a terminal.

    Returns:
        The fit, as a `murd.dwi.Harmonizer`.

    Raises:
        MurdError: If a scan cannot be read, the scans share no shell, or the method needs pairs and has none.

    Example:
        >>> murd.dwi.fit("dwi.csv", method="mica", target="b", folder="fit")
        <dwi.Harmonizer mica: a to b>
    """
    kind = find_method(method)
    if keep and method != "combat":
        raise MurdError(f"keep is for the method combat; {method} takes no covariates.")
    if config and not kind.presets:
        raise MurdError(f"config is for methods with a network, and {method} has none.")
    if order is not None and kind.on_maps:
        raise MurdError(f"order is for methods on the signal, and {method} works on maps.")
    options = Options(
        keep=listed_names(keep),
        config=asdict(read_settings(config, kind.presets)) if config else {},
        steps=steps,
        minutes=minutes,
        seed=seed,
        order=order,
        shells=read_shells(shells),
        preprocessing=Preprocessing(denoise=denoise, unring=unring, grid=grid),
        b0_threshold=b0_threshold,
    )
    rows, sources = choose_sites(read_table(table), source, target)
    rows = rows.select(split, contrast, "train")
    with Pool(workers, scheduler, progress) as pool:
        return fit_rows(
            rows,
            method=method,
            sources=sources,
            target=target,
            options=options,
            pool=pool,
            folder=folder,
            progress=progress,
        )


def choose_sites(table: Table, source: str | Sequence[str] | None, target: str) -> tuple[Table, list[str]]:
    """The rows of these sites, with absolute paths, and the source sites."""
    sites = table.values("site")
    if isinstance(source, str):
        source = [source] if source in sites else [name.strip() for name in source.split(",")]
    sources = list(dict.fromkeys(source)) if source else [site for site in sites if site != target]
    for site in (target, *sources):
        if site not in sites:
            raise unknown("site", site, sites)
    if not sources:
        raise MurdError(f"{table.path} has no site besides {target}.")
    return replace(table, rows=tuple(row.absolute() for row in table.rows if row.site in (*sources, target))), sources


def fit_rows(
    table: Table,
    *,
    method: str,
    sources: Sequence[str],
    target: str,
    options: Options,
    pool: Pool,
    folder: PathLike | None = None,
    progress: bool = True,
) -> Harmonizer:
    """`fit`, for rows that are chosen already and a pool that is open."""
    kind = find_method(method)
    groups = {site: [row for row in table.rows if row.site == site] for site in (*sources, target)}
    _check_groups(groups, table.path, method, sources, target)
    manifest: dict[str, Any] = {
        "kind": KIND,
        "name": method,
        "version": 1,
        "architecture": {"name": method},
        "licence": "That of its scans",
        "target": target,
        "sources": [],
        "options": options.as_json(),
        "fitted_on": sorted(map(scan_mark, table.rows)),
    }
    out = None if folder is None else real_path(folder)
    if out is not None and not _is_same_fit(out / "model", manifest, sources):
        check_free(out / "model")
    surveys = {
        site: pool.map(survey, [(row, kind.on_maps, options.b0_threshold) for row in rows], "Reading scans")
        for site, rows in groups.items()
    }
    protocols = agree_protocols([surveys[site] for site in sources], surveys[target], kind, options)
    if kind.compares_sites and (fewest := min(map(len, groups.values()))) < ENOUGH_SCANS:
        warn(f"This fit has {fewest} scan(s) of a site. A real study needs about {ENOUGH_SCANS} of each, well matched.")
    arrays: dict[str, np.ndarray] = {}
    # A network reads its scans in this process, and would repeat what the workers said of them.
    with tempfile.TemporaryDirectory(prefix="murd-") as scratch, collect_warnings() as notes:
        for number, (site, protocol) in enumerate(zip(sources, protocols, strict=True)):
            study = Study(
                sources=groups[site],
                targets=groups[target],
                protocol=protocol,
                options=options,
                table=table.path,
                pool=pool,
                folder=(out or Path(scratch)) / (file_safe(site) if len(sources) > 1 else ""),
                scratch=Path(scratch),
                progress=progress,
            )
            fitted = kind.fit(study)
            arrays |= {f"{number}/{name}": np.ascontiguousarray(array) for name, array in fitted.arrays.items()}
            entry = {"name": site, "protocol": asdict(protocol), "facts": fitted.facts}
            manifest["sources"].append(entry | {"grad_dev": any(row.grad_dev for row in groups[site])})
    for note in dict.fromkeys(pool.notes + notes):
        warn(note)
    harmonizer = Harmonizer(StoredModel(manifest, arrays))
    if out is not None:
        keep_edits(harmonizer.pipeline.stored, out / "model")
        write_model(harmonizer.pipeline.stored, out / "model", replace=True)
        harmonizer.save_maps(out / "maps")
    return harmonizer


def _check_groups(
    groups: Mapping[str, Sequence[ScanRecord]], table: Path, method: str, sources: Sequence[str], target: str
) -> None:
    for site, rows in groups.items():
        if not rows:
            raise MurdError(f"{table} has no scan of {site} in the chosen split.")
        if any(row.grad_dev for row in rows) and (lacking := next((row for row in rows if not row.grad_dev), None)):
            warn(f"{table}, line {lacking.line}, has no grad_dev, but other scans of {site} do. Give it for all.")
    for site in sources:
        if find_method(method).needs_pairs and not travelling_pairs(groups[site], groups[target]):
            unpaired = [name for name in METHODS if not find_method(name).needs_pairs]
            raise MurdError(
                f"{method} needs people who were scanned at both {site} and {target}, but no rows of {table} share a "
                f"subject (and a session, if it has several). These methods need no pairs: {', '.join(unpaired)}."
            )


def scan_mark(row: ScanRecord) -> str:
    """Lets an evaluation see that a scan was fitted on, without the fit naming anyone."""
    return sha256(f"{row.site}/{row.subject}/{row.session}/{row.path.name}/{row.path.stat().st_size}".encode())[:12]


def _is_same_fit(folder: Path, manifest: dict[str, Any], sources: Sequence[str]) -> bool:
    """Only an earlier result of the same command may be replaced."""
    if not (folder / MANIFEST).is_file():
        return False
    earlier = read_manifest(folder)
    same_sources = [source["name"] for source in earlier.get("sources", ())] == list(sources)
    return same_sources and all(earlier.get(key) == manifest[key] for key in ("kind", "name", "target", "fitted_on"))
