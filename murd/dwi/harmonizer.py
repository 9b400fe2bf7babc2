"""The fitted diffusion harmonizer that users hold."""

from collections.abc import Mapping
from pathlib import Path

from murd._utils.files import PathLike, file_safe, real_path
from murd._utils.workers import Pool
from murd.dwi.acquisition.gradient_files import files_beside, files_of_table
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.cohort.run import harmonize_cohort
from murd.dwi.method import Request
from murd.dwi.options import Shells, read_shells
from murd.dwi.pipeline import Choices, Pipeline
from murd.dwi.preparation.preprocess import Preprocessing
from murd.dwi.result import Result
from murd.errors import MurdError
from murd.imaging.memory import within_memory
from murd.imaging.read import ImageLike, image_name, path_of
from murd.store.folder import StoredModel, check_free, read_model, write_model
from murd.store.zoo import locate
from murd.study.runner import StudyResult


def load(folder: PathLike) -> "Harmonizer":
    """Open a saved diffusion fit, from this or any earlier release.

    Args:
        folder: The folder that `fit` or `Harmonizer.save` wrote.

    Returns:
        The fit, as a `murd.dwi.Harmonizer`.

    Raises:
        MurdError: If the folder holds no diffusion fit, or a damaged one.

    Example:
        >>> murd.dwi.load("dwi-fit")
        <dwi.Harmonizer linear-rish: a to b>
    """
    if not real_path(folder).exists():
        raise MurdError(f"{folder} does not exist. Give the folder that murd dwi fit wrote.")
    return Harmonizer(read_model(locate(real_path(folder))))


class Harmonizer:
    """A fitted method, from one or more source sites to one target. Get one from `fit` or `load`.

    Attributes:
        method: The method's name.
        target: The site that it harmonizes to.

    Example:
        >>> harmonizer = murd.dwi.load("dwi-fit")
        >>> harmonizer.method, harmonizer.sources, harmonizer.target
        ('linear-rish', ('a',), 'b')
        >>> harmonizer.save("copy-of-fit")
        >>> harmonizer.save_maps("maps")
    """

    def __init__(self, stored: StoredModel) -> None:
        self.pipeline = Pipeline(stored)
        self.method = self.pipeline.name
        self.target = self.pipeline.target

    def __repr__(self) -> str:
        return f"<dwi.Harmonizer {self.method}: {', '.join(self.sources)} to {self.target}>"

    @property
    def sources(self) -> tuple[str, ...]:
        """The sites that it harmonizes."""
        return self.pipeline.sources

    def apply(
        self,
        scan: ImageLike,
        *,
        mask: ImageLike | None = None,
        bval: PathLike | None = None,
        bvec: PathLike | None = None,
        site: str | None = None,
        tissues: ImageLike | None = None,
        regions: ImageLike | None = None,
        grad_dev: ImageLike | None = None,
        covariates: Mapping[str, object] | None = None,
        directions: PathLike | None = None,
        grid: str | float = "input",
        shells: Shells | None = None,
        denoise: bool = False,
        unring: bool = False,
        b0_threshold: float | None = None,
    ) -> Result:
        """Harmonize one scan.

        Args:
            scan: A 4D diffusion scan; for a method on maps, a map will do.
            mask: Its brain mask. Without one, it is found.
            bval: Its b-values or MRtrix table, if they are not beside it.
            bvec: Its vectors, likewise.
            site: Its site, if the fit has several sources. A scan of the target is only preprocessed.
            tissues: Its tissue labels, for known-operator, twrf and tinypatch. Without them, FA and MD give them.
            regions: Its atlas labels, for a network whose context is regions.
            grad_dev: Its gradient-deviation image, as the HCP's. The output is as linear gradients would give it.
            covariates: Its age and so on, for a combat fit that keeps them.
            directions: For methods that enhance: "target", or a .bvec or MRtrix table, to predict other gradients.
            grid: "target", or a size in mm, to resample the scan. A fit that was made with a grid uses that.
            shells: The b-values of the shells to keep, among those of the fit.
            denoise: Denoise the scan first. A fit that was made so always does.
            unring: Remove Gibbs ringing first, likewise.
            b0_threshold: The highest b that counts as a b0. The default is that of the fit.

        Returns:
            A `Result`: the `image`, with its `gradients` and `mask`.

        Raises:
            MurdError: If the scan cannot be read, or has none of the fit's shells or maps.

        Example:
            >>> result = murd.dwi.load("dwi-fit").apply("a2.nii", grid=2)
            >>> result.image.shape
            (40, 48, 36, 21)
        """
        choices = _choices(
            directions=directions, grid=grid, shells=shells, denoise=denoise, unring=unring, b0_threshold=b0_threshold
        )
        self.pipeline.check(site, choices)
        threshold = self.pipeline.b0_threshold(site, choices)
        with within_memory(image_name(scan)):
            current = read_diffusion(scan, mask, bval, bvec, grad_dev=grad_dev, b0_threshold=threshold)
            current = self.pipeline.prepare(current, site, choices)
            self.pipeline.check_grad_dev(site, current.scan.name, given=grad_dev is not None)
            request = Request(
                gradients=self.pipeline.wanted_gradients(current, site, choices),
                tissues=tissues,
                regions=regions,
                covariates={str(name).lower(): str(value) for name, value in (covariates or {}).items()},
            )
            # One name for both lets go of the attenuation before the output is laid out.
            current = self.pipeline.harmonize(current, site, request)
            return Result.of(
                current, input_files(scan, mask, tissues, regions, grad_dev, bval, bvec, directions=directions)
            )

    def apply_study(
        self,
        scans: PathLike,
        folder: PathLike,
        *,
        site: str | None = None,
        directions: PathLike | None = None,
        grid: str | float = "input",
        shells: Shells | None = None,
        denoise: bool = False,
        unring: bool = False,
        b0_threshold: float | None = None,
        split: str | None = None,
        contrast: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: bool = True,
    ) -> StudyResult:
        """Harmonize a whole cohort. The same call again does only what is missing or has changed.

        Scans of the target get the same shells, preprocessing and grid, so that all outputs are alike. A scan that
        fails does not stop the rest.

        Args:
            scans: A table with `path` and `site`, a folder of scans, or a BIDS dataset.
            folder: Receives the scans with their gradients, masks and sidecars, and qc.html.
            site: One of the fit's sites, to which the scans belong; or the column that names their sites.
            directions: For methods that enhance: "target", or a .bvec or MRtrix table, to predict other gradients.
            grid: "target", or a size in mm, to resample every scan. A fit that was made with a grid uses that.
            shells: The b-values of the shells to keep, among those of the fit.
            denoise: Denoise every scan first. A fit that was made so always does.
            unring: Remove Gibbs ringing first, likewise.
            b0_threshold: The highest b that counts as a b0. The default is that of the fit.
            split: The table's rows to use. The default is all.
            contrast: The table's contrast to use, if it has several.
            workers: Processes on this machine; by default one per core. Each needs three times a scan in memory.
            scheduler: Instead, the address of a Dask scheduler whose workers have murd and see the same files.
            progress: Show a progress bar in a terminal.

        Returns:
            A `StudyResult`, with what became of each scan: `outputs`, `reused`, `failures` and `doubtful`.

        Raises:
            MurdError: Before any work, if an option or the list of scans is wrong, or an output would replace an input.

        Example:
            >>> result = murd.dwi.load("dwi-fit").apply_study("dwi.csv", "harmonized", split="test")
            >>> len(result.outputs), result.failures
            (2, {})
        """
        return harmonize_cohort(
            self.pipeline,
            scans,
            folder,
            choices=_choices(
                directions=directions,
                grid=grid,
                shells=shells,
                denoise=denoise,
                unring=unring,
                b0_threshold=b0_threshold,
            ),
            site=site,
            split=split,
            contrast=contrast,
            pool=Pool(workers, scheduler, progress),
        )

    def save(self, folder: PathLike) -> None:
        """Write the fit, so that `load` can open it.

        Args:
            folder: A new or empty folder, or the name of a new .zip file.

        Raises:
            MurdError: If the folder holds other files, or cannot be written.
        """
        check_free(real_path(folder))
        write_model(self.pipeline.stored, real_path(folder))

    def save_maps(self, folder: PathLike) -> None:
        """Write the template, the scale maps and the difference between the sites' means as NIfTI.

        With several sources, each gets a subfolder. A method without a template has no maps, and writes nothing.

        Args:
            folder: Receives the images.

        Raises:
            MurdError: If a file cannot be written.
        """
        for site, method in self.pipeline.methods.items():
            if (template := method.template) is not None:
                place = real_path(folder) / (file_safe(site) if len(self.sources) > 1 else "")
                template.write(template.volumes() | method.scale_maps(), place)


def input_files(scan: ImageLike, *others: ImageLike | None, directions: PathLike | None) -> tuple[Path | None, ...]:
    """Every file that harmonizing a scan may read, none of which an output may replace."""
    files = [path_of(one) for one in (scan, *others) if one is not None]
    if files[0] is not None:
        files += files_beside(files[0])
    if directions and directions != "target":
        files += files_of_table(real_path(directions))
    return tuple(files)


def _choices(
    *,
    directions: PathLike | None,
    grid: str | float,
    shells: Shells | None,
    denoise: bool,
    unring: bool,
    b0_threshold: float | None,
) -> Choices:
    steps = Preprocessing(denoise=denoise, unring=unring, grid=grid)
    if directions and directions != "target":
        directions = real_path(directions)
    return Choices(steps=steps, shells=read_shells(shells), directions=directions or None, b0_threshold=b0_threshold)
