"""The model that users hold."""

import nibabel as nib

from murd._utils.defaults import DEFAULT_CONFIG
from murd._utils.files import PathLike, real_path
from murd.augmentation.augmenter import Augmenter
from murd.imaging.read import ImageLike, Scans
from murd.imaging.write import like_scan
from murd.inference.engine import write_harmonizer
from murd.inference.interpolation import End, Interpolation
from murd.inference.lineage import style_to_keep
from murd.inference.methods import choose_redraw
from murd.inference.pipeline import Pipeline, Target
from murd.learning.structural.config import ConfigSource
from murd.learning.structural.options import RunOptions, ScansBySite
from murd.report import notebook
from murd.store.card import model_facts
from murd.store.folder import StoredModel, check_free, read_model
from murd.store.zoo import locate
from murd.style import Style


def load(model: PathLike = "t1w") -> "Harmonizer":
    """Open a trained model.

    Args:
        model: A model's name, `name@version`, folder, .zip file or URL. murd has "t1w", "t2w" and "flair". A name
            alone means its newest version, so give the version where a result must be repeated later.

    Returns:
        The model, as a `Harmonizer`.

    Raises:
        MurdError: If the model is unknown, cannot be downloaded, is damaged, or needs a newer MURD.

    Example:
        >>> model = murd.load("t1w@1")
        >>> model.name, model.version
        ('t1w', 1)
        >>> "siemens-3t" in model.sites
        True
    """
    folder = locate(model)
    stored = read_model(folder)
    stored.floating = model == stored.manifest["name"] and not folder.is_relative_to(real_path(model))
    return Harmonizer(stored)


class Harmonizer:
    """A trained MURD model (Liu and Yap, 2024). Get one from `murd.load` or `murd.train`."""

    def __init__(self, stored: StoredModel) -> None:
        self._pipeline = Pipeline(stored)
        self._augmenter = Augmenter(self._pipeline)

    def __repr__(self) -> str:
        return f"<Harmonizer {self.name}@{self.version}: {', '.join(self.sites)}>"

    def _repr_html_(self) -> str:
        manifest = self._pipeline.manifest
        facts = {name: fact for name, fact in model_facts(manifest).items() if name not in ("Model", "Sites")}
        sites = [(site["name"], site.get("scanner") or "", site.get("scans") or "") for site in manifest["sites"]]
        heading = notebook.title(f"MURD model {self._pipeline.label}")
        return heading + notebook.facts(facts) + notebook.table(sites, ("Site", "Scanner", "Training scans"))

    @property
    def name(self) -> str:
        """The model's name, such as "t1w"."""
        return self._pipeline.manifest["name"]

    @property
    def version(self) -> int:
        """The model's version. A published version never changes."""
        return self._pipeline.manifest["version"]

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the scanners that the model can imitate. Your scans may come from any scanner."""
        return self._pipeline.sites

    def harmonize(
        self,
        scan: ImageLike,
        *,
        to: Target | None = None,
        reference: Scans | None = None,
        source: Target | None = None,
        mask: ImageLike | None = None,
        seed: int | None = None,
        strength: float = 1.0,
        grid: str = "input",
        method: str = "murd",
        noise: str = "remove",
    ) -> nib.Nifti1Image:
        """Redraw a scan's anatomy in another scanner's style.

        Give the target as either `to` or `reference`. For many scans, `murd.harmonize_study` keeps the differences
        between people better.

        Args:
            scan: A path, a pair `(array, affine)`, or an image of nibabel, ANTs, SimpleITK, TorchIO or MONAI. It may be
                a whole head or a stripped brain, in any orientation and voxel size.
            to: The target, as one of `sites`, a `Style`, or the path of a saved style.
            reference: The target, as a scan, a list of scans or a folder of them. They may show anyone, on any scanner.
            source: The style of the scan's site, in any form that `to` takes. All scans with one `source` get the same
                change, so their differences remain. Without it, the scan's own style is measured and replaced, and
                a person's unusual contrast between grey and white matter is removed as if the scanner had caused it.
            mask: The scan's brain mask, in any of those forms. Without one, the brain is found.
            seed: If `to` is a site, this draws one of the site's styles at random, instead of its mean style. It also
                decides the noise that `noise="match"` adds. Any other use is an error.
            strength: How far to go towards the target, from 0 to 1. At 0, only the bias field and scale are corrected.
            grid: "input" keeps the scan's voxels. "model" gives the model's voxel size, but thick slices stay thick.
            method: "murd" uses the model. "spectrum" uses only its tone curves and filter, from version 3 on.
                "histogram", "nyul" and "whitestripe" use a function of `murd.classical` instead, after the same
                masking and bias correction.
            noise: "remove" takes out the noise that the scan has beyond the target's, and adds none. The bundled
                models take out a little more, so results are usually cleaner than the target's own scans.
                "match" then adds noise until the scan is as noisy as the target's. The same scan and seed always
                get the same noise.

        Returns:
            A float32 nibabel image in the scan's space. White matter is near 1000, or at the level of the reference
            scans. If the scan or the result looks wrong, a `MurdWarning` says what was seen and what was done.

        Raises:
            MurdError: If an option is wrong, or if the scan cannot be read or is not a brain MRI.

        Example:
            >>> model = murd.load("t1w")
            >>> model.harmonize("scan.nii.gz", to="siemens-3t").to_filename("out.nii.gz")
            >>> image = model.harmonize("scan.nii.gz", reference="site-b", noise="match")
            >>> image.shape == nib.load("scan.nii.gz").shape
            True
        """
        pipeline = self._pipeline.for_styles(to, source)
        redraw = choose_redraw(
            pipeline,
            to=to,
            reference=reference,
            source=source,
            seed=seed,
            strength=strength,
            method=method,
            noise=noise,
        )
        corrected = pipeline.preprocess(scan, mask, grid)
        return like_scan(corrected.scan, redraw(corrected))

    def interpolate(
        self, scan: ImageLike, start: End, end: End, steps: int = 5, *, mask: ImageLike | None = None
    ) -> list[nib.Nifti1Image]:
        """Redraw a scan in styles that lead evenly from one to another.

        Args:
            scan: A scan, in any form that `harmonize` takes. It is inspected once.
            start: The first style, as one of `sites`, a `Style`, the path of a saved one, or reference scans. Give the
                scan itself to start from its own style.
            end: The last style, in any of the same forms.
            steps: The number of images, both ends included.
            mask: The scan's brain mask. Without one, the brain is found.

        Returns:
            A list of nibabel images. The first and the last are what `harmonize` gives for the two ends.

        Raises:
            MurdError: If an end is unknown, `steps` is under 2, or a scan cannot be read or is not a brain MRI.

        Example:
            >>> images = murd.load("t1w").interpolate("scan.nii.gz", "philips-3t", "other.nii.gz", steps=3)
            >>> len(images)
            3
        """
        way = Interpolation.plan(self._pipeline, scan, mask, (start, end), steps)
        return [like_scan(way.corrected.scan, result) for result in way]

    def augment(self, scan: ImageLike, *, seed: int | None = None, mask: ImageLike | None = None) -> nib.Nifti1Image:
        """Redraw a scan as a random scanner would show it, to train a network that must work on any scanner.

        Contrast, sharpness and noise are drawn from the whole range that the model can render, which is far wider than
        its sites. The latest few scans are remembered, so drawing again from one does not repeat its inspection.

        Args:
            scan: A scan, in any form that `harmonize` takes. It must show the whole brain, so crop it afterwards.
            seed: This decides the scanner and its noise. Without it, each call draws anew.
            mask: The scan's brain mask. Without one, the brain is found.

        Returns:
            A float32 nibabel image on the scan's own grid, so that its labels still fit. It has no bias field, and
            white matter is near 1000.

        Raises:
            MurdError: If the seed is not a whole number, or the scan cannot be read or is not a brain MRI.

        Example:
            >>> model = murd.load("t1w")
            >>> first, second = (model.augment("scan.nii.gz", seed=seed) for seed in (0, 1))
            >>> np.allclose(first.dataobj, second.dataobj)
            False
        """
        return self._augmenter(scan, mask, seed)

    def style(self, site: Target | None = None, *, reference: Scans | None = None, seed: int | None = None) -> Style:
        """Get the style of a site or of reference scans, so that it can be saved, mixed or used many times.

        Args:
            site: One of `sites`, or the path of a saved style.
            reference: Instead of `site`, a scan, a list of scans or a folder of them. Their styles are averaged. A scan
                that fails `murd.inspect` is left out with a warning, unless all do.
            seed: This draws one of the site's styles at random, instead of its mean style. It needs one of `sites`.

        Returns:
            A `Style`, which `harmonize` takes as `to` or as `source`.

        Raises:
            MurdError: If both or neither of `site` and `reference` are given, the site is unknown, a saved style
                belongs to another model, or no reference can be used.

        Example:
            >>> model = murd.load("t1w")
            >>> ours = model.style(reference="site-a")
            >>> ours.label
            '2 reference scans'
            >>> image = model.harmonize("scan.nii.gz", source=ours, to="siemens-3t")
        """
        return style_to_keep(self._pipeline, site, reference=reference, seed=seed)

    def finetune(
        self,
        scans: ScansBySite,
        *,
        folder: PathLike | None = None,
        steps: int | None = None,
        minutes: float | None = None,
        seed: int = 0,
        name: str | None = None,
        split: str | None = None,
        contrast: str | None = None,
        progress: bool = True,
    ) -> "Harmonizer":
        """Make a new model that also has your scanners as sites, from a few scans of each.

        This model is unchanged, and its training scans are not needed. If a table has people who were scanned at two
        sites, the new model also learns how exactly those scanners differ, and applies that when `harmonize` is given
        one of them as `source`. docs/finetune.md says when this is worth more than `reference`.

        Args:
            scans: A dictionary from each new site's name to its scans or their folder, or the path of a table with the
                columns `path` and `site`.
            folder: A folder for the checkpoint, the log of losses, sample pictures and the result, `model/`. With it,
                the same call resumes an interrupted run.
            steps: How many steps to train for, counting those of a run that is resumed.
            minutes: Instead of `steps`, how many minutes to train for. The default is 5.
            seed: This decides which scans are kept for validation, and the order of the rest.
            name: The new model's name. The default is this model's, with "-finetuned" added.
            split: Use the rows with this value in the table's column `split`. If there is such a column, the default
                is "finetune".
            contrast: Use the rows with this value in the table's column `contrast`, if it has several.
            progress: Whether to show progress bars in a terminal, and to print what was gained over `reference`.

        Returns:
            A new `Harmonizer`, whose sites are this model's and then yours.

        Raises:
            MurdError: If an option is wrong, a site has a name that the model knows, or a scan cannot be read or is
                of another contrast.

        Example:
            >>> tuned = murd.load("t1w").finetune({"my-scanner": "site-b"}, minutes=5, progress=False)
            >>> tuned.sites[-1]
            'my-scanner'
        """
        from murd.learning.structural.finetuning import finetune_model

        options = RunOptions(
            folder=folder, steps=steps, minutes=minutes, seed=seed, split=split, contrast=contrast, progress=progress
        )
        return Harmonizer(finetune_model(self._pipeline, scans, name, options))

    def save(self, folder: PathLike) -> None:
        """Write the model, with a card that describes it, so that `murd.load` opens it anywhere.

        Args:
            folder: A new or empty folder, or the name of a new .zip file.

        Raises:
            MurdError: If something is there already, or the model cannot be written.

        Example:
            >>> murd.load("t1w").save("my-model.zip")
            >>> murd.load("my-model.zip").name
            't1w'
        """
        check_free(real_path(folder))
        write_harmonizer(self._pipeline.stored, real_path(folder))


def train(
    scans: ScansBySite,
    *,
    folder: PathLike | None = None,
    config: ConfigSource = DEFAULT_CONFIG,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    name: str = "custom",
    split: str | None = None,
    contrast: str | None = None,
    progress: bool = True,
) -> Harmonizer:
    """Train a new MURD model (Liu and Yap, 2024) on your own scans.

    Do this when no published model has your contrast or population. Nobody needs to have been scanned twice.

    Args:
        scans: A dictionary from each site's name to its scans or their folder, or the path of a table with the columns
            `path` and `site`.
        folder: A folder for the checkpoint, the log of losses, sample pictures and the result, `model/`. With it, the
            same call resumes an interrupted run.
        config: "spectral" is the default for T1w, T2w or FLAIR scans of people. "anchored", the design of version 2,
            is for the same scans. "compact" needs no known anatomy, and is the default for others.
            "paper" is the paper's own network and needs a GPU, and "paper-small" is the same for a CPU. A dictionary
            or JSON file changes single settings, which docs/train.md lists.
        steps: How many steps to train for, counting those of a run that is resumed. With one seed, the result repeats.
        minutes: Instead of `steps`, how many minutes to train for. The default is 15, or hours for the paper's network.
        seed: This decides the first weights, which scans are kept for validation, and the order of the rest.
        name: The name that the model and its card record.
        split: Use the rows with this value in the table's column `split`. If there is such a column, the default is
            "train".
        contrast: Use the rows with this value in the table's column `contrast`, if it has several.
        progress: Whether to show progress bars in a terminal, and to print the device and the chosen configuration.

    Returns:
        The model, as a `Harmonizer`. Without `folder`, it is not on disk until you call its `save`.

    Raises:
        MurdError: If an option or setting is wrong, a scan cannot be read, the scans mix contrasts, or `folder` holds
            another run.

    Example:
        >>> model = murd.train({"site-a": "site-a", "site-b": "site-b"}, minutes=15, folder="run", progress=False)
        >>> model.sites
        ('site-a', 'site-b')
    """
    from murd.learning.structural.training import train_model

    options = RunOptions(
        folder=folder, steps=steps, minutes=minutes, seed=seed, split=split, contrast=contrast, progress=progress
    )
    return Harmonizer(train_model(scans, config, name, options))


def pipeline_of(model: PathLike | Harmonizer) -> Pipeline:
    """The steps behind a model, for the package's own use. An attribute would make them public."""
    return (model if isinstance(model, Harmonizer) else load(model))._pipeline  # noqa: SLF001
