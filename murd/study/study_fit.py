"""A study's correction, for one more scan."""

import os
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path

import nibabel as nib

from murd._utils.files import PathLike, real_path
from murd.errors import MurdError, unknown
from murd.harmonizer import Harmonizer, pipeline_of
from murd.imaging.read import ImageLike
from murd.imaging.write import like_scan
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected
from murd.sites.changes import composed
from murd.sites.effects import SiteCorrection
from murd.sites.fit_file import SavedFit, style_from
from murd.study.contrasts import shown, standard_name
from murd.study.folder import first_release
from murd.study.folder.record import Part, Recipe
from murd.study.folder.unrecorded import read_record
from murd.study.job import Goal, StructuralJob

_RUN_AGAIN = "Run the study's command again, if only with --fit-only."


class StudyFit:
    """What a study did to its scans, for further ones, as when a model that was trained on them is deployed.

    Get one from `StudyFit.load`. It gives exactly what `harmonize_study` would write, and leaves the folder as it is.

    Example:
        >>> result = murd.harmonize_study("scans.csv", "harmonized", source="site", workers=1)
        >>> fit = murd.StudyFit.load("harmonized")
        >>> fit.sites
        ('site-a', 'site-b')
        >>> fit.harmonize("scan.nii.gz", site="site-a").to_filename("out.nii.gz")
    """

    def __init__(self, job: StructuralJob) -> None:
        self._job = job

    def __repr__(self) -> str:
        return f"<StudyFit of {self._job.folder}, with {self._job.model.label}: {', '.join(self.sites) or 'any site'}>"

    @classmethod
    def load(
        cls, folder: PathLike, *, contrast: str | None = None, model: PathLike | Harmonizer | None = None
    ) -> "StudyFit":
        """Read the model, the target, the options and the sites' corrections of a study's last run.

        Args:
            folder: The study's output folder. Only its `.murd` and `styles` are needed.
            contrast: Such as "T2w", if the folder holds several.
            model: The study's model, if that is your own and is no longer where the study found it.

        Returns:
            The `StudyFit`.

        Raises:
            MurdError: If the folder is not a study's, its fit is missing or damaged, or its model cannot be found.
        """
        out = real_path(folder)
        _, part, recipe = choose_part(out, contrast)
        if recipe.options.get("method") != "murd":
            raise MurdError(f"{out} was made with the method {recipe.options.get('method')}, which has no fit.")
        if recipe.target is None:
            raise MurdError(f"{out} is from an earlier murd, which did not keep its exact target. {_RUN_AGAIN}")
        pipeline = model_of(out, part, recipe, model)
        goal = Goal.of(style_from(recipe.target))
        return cls(StructuralJob(out, pipeline, recipe.options, goal, _corrections(out, recipe, pipeline)))

    @property
    def sites(self) -> tuple[str, ...]:
        """The sites that have a correction. There are none if the study harmonized each scan alone."""
        return tuple(sorted(self._job.corrections))

    def harmonize(self, scan: ImageLike, *, site: str | None = None, mask: ImageLike | None = None) -> nib.Nifti1Image:
        """Harmonize a scan as the study would.

        Args:
            scan: A path or nibabel image.
            site: One of `sites`, if there are any. A new site must first join the study.
            mask: The scan's brain mask, as a path or nibabel image. Without one, the brain is found.

        Returns:
            A float32 nibabel image.

        Raises:
            MurdError: If the site is unknown, or if the scan cannot be read or is not a brain MRI.
        """
        return harmonize_as_study(self, scan, site, mask)[0]


def harmonize_as_study(
    fit: StudyFit, scan: ImageLike, site: str | None, mask: ImageLike | None
) -> tuple[nib.Nifti1Image, Corrected]:
    """The image, and the scan with the mask that was used."""
    job = fit._job  # noqa: SLF001 - a method would be public
    name = next((known for known in fit.sites if composed(known) == composed(str(site))), "")
    if fit.sites and not name:
        problem = "Give the scan's site" if site is None else f"The study has no correction for the site {site!r}"
        raise MurdError(
            f"{problem}. {job.folder} has: {', '.join(fit.sites)}. For a new site, add its scans to the study first."
        )
    corrected = job.model.preprocess(scan, mask, job.options["grid"])
    return like_scan(corrected.scan, job.redraw(corrected, name)), corrected


def choose_part(folder: Path, contrast: str | None) -> tuple[str, Part, Recipe]:
    """The folder's part for that contrast, or its only one, with the contrast's name."""
    if not folder.is_dir():
        raise MurdError(f"{folder} is not a folder. Give the folder to which `murd study` wrote its outputs.")
    parts = {name: (name, part, part.recipe) for name, part in read_record(folder).parts.items() if part.recipe}
    if not parts:
        raise MurdError(f"{folder} holds no study. Give the folder to which `murd study` wrote its outputs.")
    if contrast is None and len(parts) > 1:
        raise MurdError(f"{folder} holds the contrasts {', '.join(map(shown, parts))}. Choose one with --contrast.")
    if contrast is not None and standard_name(contrast) not in parts:
        raise unknown("contrast", contrast, map(shown, parts))
    return parts[min(parts) if contrast is None else standard_name(contrast)]


def model_of(folder: Path, part: Part, recipe: Recipe, given: PathLike | Harmonizer | None = None) -> Pipeline:
    """The very model that the study used."""
    places = [given] if given is not None else [*filter(os.path.isdir, [recipe.origin]), part.model]
    for place in places:
        with suppress(MurdError) if given is None else nullcontext():
            if (model := pipeline_of(place)).stored.digest() == recipe.checksum:
                return model
    problem = "which is not where it was" if given is None else "and the one that was given differs from it"
    raise MurdError(f"{folder} was made with the model {part.model}, {problem}. Give that model with --model.")


def _corrections(folder: Path, recipe: Recipe, model: Pipeline) -> Mapping[str, SiteCorrection]:
    if not recipe.by_site:
        return {}
    if recipe.fit is None:
        return first_release.saved_corrections(folder, model)
    if not (folder / recipe.fit).exists():
        raise MurdError(f"The study's fit, {folder / recipe.fit}, is missing. Restore it. Or else: {_RUN_AGAIN}")
    return SavedFit.load(folder / recipe.fit).fit.sites
