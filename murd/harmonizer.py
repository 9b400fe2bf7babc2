"""The model that users hold."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import nibabel as nib
import numpy as np

from murd.engine import SITE_STYLES, Engine, export_graphs
from murd.errors import MurdError, MurdWarning, check_number, check_whole, unknown
from murd.files import PathLike
from murd.imaging.appearance import find_fluid_sign
from murd.imaging.prepare import WHITE_MATTER, Corrected, Prepared, compose, prepare
from murd.imaging.read import Source, list_sources
from murd.imaging.write import like_scan
from murd.store.card import model_card
from murd.store.folder import StoredModel, check_free, read_model, write_model
from murd.store.segmenter import read_corrected
from murd.store.zoo import entries, locate
from murd.style import Style

References = Source | Iterable[Source]
Target = PathLike | Style


def load(model: PathLike = "t1w") -> "Harmonizer":
    """Open a model by its name, `name@version` or folder.

    >>> murd.load("t1w").harmonize("scan.nii.gz", to="siemens-3t").to_filename("out.nii.gz")
    """
    return Harmonizer(read_model(locate(model)))


class Harmonizer:
    """A trained MURD model (Liu and Yap, 2024). Get one from `murd.load` or `murd.train`."""

    def __init__(self, stored: StoredModel) -> None:
        self._stored = stored
        self._engine = Engine(stored)

    def __repr__(self) -> str:
        return f"<Harmonizer {self.name}@{self.version}: {', '.join(self.sites)}>"

    def __reduce__(self) -> tuple[type, tuple[StoredModel]]:
        # Interpreters cannot cross to another process; the stored model can.
        return Harmonizer, (self._stored,)

    @property
    def name(self) -> str:
        return self._stored.manifest["name"]

    @property
    def version(self) -> int:
        return self._stored.manifest["version"]

    @property
    def sites(self) -> tuple[str, ...]:
        """The names that `to` accepts. Scans may come from any site."""
        return tuple(site["name"] for site in self._stored.manifest["sites"])

    def harmonize(
        self,
        scan: Source,
        *,
        to: Target | None = None,
        reference: References | None = None,
        mask: Source | None = None,
        seed: int | None = None,
        strength: float = 1.0,
    ) -> nib.Nifti1Image:
        """Redraw a scan's anatomy in another scanner's style.

        Args:
            scan: A path or nibabel image: a whole head or a stripped brain, in any orientation and voxel size.
            to: One of `sites`, a `Style`, or the path of a saved style.
            reference: Instead of `to`: a scan, several scans or a folder of them, from any scanner.
            mask: The scan's brain mask. Without one, it is found.
            seed: Draw one of the site's styles, instead of using its mean style.
            strength: From 0, which only corrects bias and scale, to 1.

        Returns:
            A float32 image with the scan's geometry. White matter is near 1000, or at the reference's level.
        """
        check_number("strength", strength, 0, 1)
        style = self.style(to, reference=reference, seed=seed)
        return self._harmonize(read_corrected(scan, mask), style, strength)

    def style(self, site: Target | None = None, *, reference: References | None = None, seed: int | None = None) -> Style:
        """A site's mean style, one of its styles drawn with `seed`, or the mean style of `reference` scans."""
        check_one_target(site, reference, f"one of {', '.join(self.sites)}")
        if seed is not None:
            check_whole("seed", seed, 0)
            if site not in self.sites:
                raise MurdError(f"seed draws a style of a site, so it needs one of: {', '.join(self.sites)}.")
        if reference is not None:
            return self._reference_style(reference)
        if site in self.sites:
            index = self.sites.index(site)
            if seed is None:
                return self._new_style(str(site), self._stored.weights[SITE_STYLES][index])
            return self._new_style(f"{site}, seed {seed}", self._engine.sample(index, seed))
        if isinstance(site, str | os.PathLike) and str(site).lower().endswith(".json"):
            site = Style.load(site)
        if not isinstance(site, Style):
            raise unknown("site", site, self.sites)
        size = self._stored.weights[SITE_STYLES].shape[1]
        if site.space != self._stored.manifest["style_space"] or len(site.vector) != size:
            raise MurdError(f"The style {site.label!r} belongs to another model ({site.model}). Make it with this one.")
        return site

    def save(self, folder: PathLike) -> None:
        """Write the model and its card to a new or empty folder, which `murd.load` opens."""
        check_free(Path(folder).expanduser())
        self._write(Path(folder).expanduser())

    def _write(self, folder: Path, replace: bool = False) -> None:
        self._stored.graphs = self._stored.graphs or export_graphs(self._stored)
        write_model(self._stored, folder, model_card(self._stored.manifest), replace=replace)

    def _harmonize(self, corrected: Corrected, style: Style, strength: float = 1.0) -> nib.Nifti1Image:
        return like_scan(corrected.scan, self._redraw(corrected, style, strength))

    def _redraw(self, corrected: Corrected, style: Style, strength: float = 1.0) -> np.ndarray:
        prepared = self._prepare(corrected)
        own = self._engine.styles(prepared.stack)[-1]
        change = self._engine.change(prepared.stack, own, own + strength * (np.array(style.vector) - own))
        # Only the change is resampled, so interpolation blurs nothing that the scan had.
        result = compose(corrected, corrected.data[corrected.box] + prepared.unstack(change))
        result *= np.float32(style.white_matter)
        return result

    def _prepare(self, corrected: Corrected) -> Prepared:
        prepared = prepare(corrected, self._engine.voxel_mm)
        if (sign := find_fluid_sign(prepared.stack)) != self._engine.fluid_sign:
            seen, expected = ("T1w", "T2w") if sign < 0 else ("T2w", "T1w")
            advice = f"Use the model {seen.lower()}" if seen.lower() in [e["name"] for e in entries()] else "Check it"
            message = f"{corrected.scan.name} looks {seen}, but the model {self.name} is for {expected} scans. {advice}."
            warnings.warn(message, MurdWarning, stacklevel=4)
        return prepared

    def _reference_style(self, reference: References) -> Style:
        vectors, levels = [], []
        for source in list_references(reference):
            corrected = read_corrected(source)
            vectors.append(self._engine.styles(self._prepare(corrected).stack)[-1])
            levels.append(corrected.level)
        label = Path(corrected.scan.name).name if len(levels) == 1 else f"{len(levels)} reference scans"
        return self._new_style(label, np.mean(vectors, 0), float(np.mean(levels)))

    def _new_style(self, label: str, vector: np.ndarray, level: float = WHITE_MATTER) -> Style:
        space = self._stored.manifest["style_space"]
        return Style(label, tuple(vector.tolist()), level, f"{self.name}@{self.version}", space)


def check_one_target(to: object, reference: object, sites: str) -> None:
    if (to is None) == (reference is None):
        received = "neither" if to is None else "both"
        raise MurdError(f"Give either `to` ({sites}) or `reference` (one or more scans); received {received}.")


def list_references(reference: References) -> list[Source]:
    if not (sources := list_sources(reference)):
        raise MurdError("reference is an empty list. Give at least one scan.")
    return sources
