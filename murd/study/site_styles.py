"""The site styles of a folder that murd 0.1 began: plain means, with no tone curve. Such a folder goes on with them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from murd._utils.files import file_safe
from murd._utils.workers import Pool
from murd.errors import first_line, warn
from murd.imaging.listing import some_of
from murd.imaging.read import NO_ORIENTATION
from murd.inference.inspection.findings import sound_scans
from murd.inference.pipeline import Pipeline
from murd.study.history import follow_sites
from murd.study.job import StructuralJob, style_record
from murd.study.listing import StudyScan
from murd.study.runner import STYLES
from murd.study.site_fit import FEWEST_SCANS, enough_for_a_mean, warn_of_sites_without_style
from murd.style import Style, blend


def has_site_styles(folder: Path, model: Pipeline) -> bool:
    return bool(_saved_files(folder, model))


def find_site_styles(job: StructuralJob, scans: Sequence[StudyScan], pool: Pool) -> dict[str, Style]:
    """The saved style of each site, measured first where there is none."""
    by_site = defaultdict(list)
    for scan in scans:
        by_site[scan.row.site].append(scan)
    folder = _styles_folder(job.folder, job.model)
    files = {site: folder / f"{file_safe(site)}.json" for site in by_site}
    styles = _saved_styles(job, scans, files)
    styles |= _measure(job, {site: group for site, group in by_site.items() if site not in styles}, pool)
    for site, file in files.items():
        if site not in styles:
            file.unlink(missing_ok=True)
        elif not file.exists() or Style.load(file) != styles[site]:
            styles[site].save(file)
    warn_of_sites_without_style(by_site, styles)
    if small := [site for site in styles if len(_typical(by_site[site])) < FEWEST_SCANS]:
        warn(
            f"These sites have only one or two scans: {some_of(small)}. A site's mean style is then nearly each "
            "scan's own, so differences between people are partly removed there, as without --source site."
        )
    return styles


def _saved_styles(job: StructuralJob, scans: Sequence[StudyScan], files: Mapping[str, Path]) -> dict[str, Style]:
    saved = {file: job.model.style(file) for file in _saved_files(job.folder, job.model)}
    records = {file: style_record(style) for file, style in saved.items()}
    return {site: saved[file] for site, file in follow_sites(job.folder, scans, records, files).items()}


def _styles_folder(folder: Path, model: Pipeline) -> Path:
    return folder / STYLES / model.manifest["style_space"]


def _saved_files(folder: Path, model: Pipeline) -> list[Path]:
    return sorted(_styles_folder(folder, model).glob("[!.]*.json"))


def _typical(scans: Sequence[StudyScan]) -> list[StudyScan]:
    return [scan for scan in scans if not scan.atypical]


def _measure(job: StructuralJob, by_site: Mapping[str, Sequence[StudyScan]], pool: Pool) -> dict[str, Style]:
    rows = enough_for_a_mean([scan.row for group in by_site.values() for scan in _typical(group)])
    outcomes = dict(pool.attempt(job.model.scan_style, [(row.path, row.mask) for row in rows], "Measuring sites"))
    found = defaultdict(list)
    for index, row in enumerate(rows):
        if error := outcomes[index].error:
            warn(f"{row.path} is left out of the style of {row.site}. {first_line(error)}.")
            continue
        style, problems = outcomes[index].result
        # Whole studies are kept in Analyze, so its lack of an orientation alone rules out no scan.
        notes = [note for note in outcomes[index].warnings if NO_ORIENTATION not in note]
        found[row.site].append((str(row.path), style, [*notes, *problems]))
    site_styles = {}
    for site, measured in found.items():
        names, styles, problems = zip(*measured, strict=True)
        sound = [styles[index] for index in sound_scans(names, problems, f"the style of {site}")]
        site_styles[site] = replace(blend(sound), label=f"{site}, from {len(sound)} scans")
    return site_styles
