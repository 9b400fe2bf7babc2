"""All that serves only a folder that murd 0.1 began.

Its sites have plain mean styles, with no fit and no tone curve, and it goes on with them. Its sidecars have format 1.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import nibabel as nib
import numpy as np

from murd._utils.files import file_safe
from murd._utils.workers import Pool
from murd.errors import MurdError, warn
from murd.imaging.listing import some_of
from murd.imaging.write import on_same_grid
from murd.inference.pipeline import Pipeline
from murd.sites.changes import FittedScan, describe_changes, follow_sites, under_present_names, with_sites_renamed
from murd.sites.effects import SiteCorrection, site_styles
from murd.study.folder.names import STYLES, THUMBNAILS, Outputs, Sidecar
from murd.study.folder.unrecorded import scans_from_sidecars
from murd.study.listing import StudyScan
from murd.study.site_fit import FEWEST_SCANS, enough_for_a_mean, warn_of_sites_without_style
from murd.style import blend

_ROUNDING = 1e-4  # of an image's maximum: what another CPU or thread count may change


def output_stands(earlier: Sidecar | None, outputs: Outputs, image: nib.Nifti1Image) -> bool:
    """Format 1 is migrated by doing the work again. An image that comes out the same keeps its file."""
    if earlier is None or earlier["FormatVersion"] != 1:
        return False
    old = nib.Nifti1Image.from_filename(outputs.image)
    same_spaces = all(old.header[code] == image.header[code] for code in ("qform_code", "sform_code"))
    if not same_spaces or not on_same_grid(old.header, image.header):
        return False
    voxels = np.asarray(image.dataobj)
    return np.allclose(np.asarray(old.dataobj), voxels, rtol=0, atol=_ROUNDING * voxels.max())


def remove_thumbnail(folder: Path, scan: StudyScan) -> None:
    """That of a BIDS scan had another name."""
    if scan.metadata:
        (folder / THUMBNAILS / f"{scan.name}.jpg").unlink(missing_ok=True)


def has_site_styles(folder: Path, model: Pipeline) -> bool:
    return bool(_saved_files(folder, model))


def saved_corrections(folder: Path, model: Pipeline) -> dict[str, SiteCorrection]:
    try:
        return {unquote(file.stem): SiteCorrection(model.style(file)) for file in _saved_files(folder, model)}
    except MurdError as error:
        raise MurdError(f"{error} Restore the file, or delete it to measure that site again.") from error


def find_corrections(
    folder: Path, model: Pipeline, scans: Sequence[StudyScan], checksums: Mapping[str, str], pool: Pool
) -> dict[str, SiteCorrection]:
    """The saved style of each site, measured first where none holds."""
    saved = saved_corrections(folder, model)
    now = {scan.key: FittedScan(scan.row.site, checksums[scan.key]) for scan in scans}
    then = under_present_names(scans_from_sidecars(folder, saved), now)
    followed = follow_sites(then, now, saved)
    sites = list(dict.fromkeys(scan.row.site for scan in scans))
    corrections = {site: saved[followed[site]] for site in sites if site in followed}
    if changes := describe_changes([with_sites_renamed(then, followed)], now, now if then else ()):
        warn(f"{changes} To measure every site again, delete {folder / STYLES}.")
    typical = [scan.row for scan in scans if not scan.atypical]
    new = enough_for_a_mean([row for row in typical if row.site not in corrections])
    for site, styles in site_styles(model, new, pool).items():
        corrections[site] = SiteCorrection(replace(blend(styles), label=f"{site}, from {len(styles)} scans"))
    for site in sites:
        file = _styles_folder(folder, model) / f"{file_safe(site)}.json"
        if site not in corrections:
            file.unlink(missing_ok=True)
        elif saved.get(site) != corrections[site]:
            corrections[site].style.save(file)
    for old in {old for site, old in followed.items() if site != old} - set(sites):  # or it would be found twice
        (_styles_folder(folder, model) / f"{file_safe(old)}.json").unlink(missing_ok=True)
    warn_of_sites_without_style(sites, corrections)
    sizes = Counter(row.site for row in typical)
    if small := [site for site in corrections if sizes[site] < FEWEST_SCANS]:
        warn(
            f"These sites have only one or two scans: {some_of(small)}. A site's mean style is then nearly each "
            "scan's own, so differences between people are partly removed there, as without --source site."
        )
    return corrections


def _styles_folder(folder: Path, model: Pipeline) -> Path:
    return folder / STYLES / model.manifest["style_space"]


def _saved_files(folder: Path, model: Pipeline) -> list[Path]:
    return sorted(_styles_folder(folder, model).glob("[!.]*.json"))
