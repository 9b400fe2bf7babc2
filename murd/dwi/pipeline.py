"""A diffusion scan's way through a fit."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from murd._utils.checksums import sha256
from murd._utils.files import PathLike, real_path
from murd.dwi.acquisition.b0s import RAISED_B0_LIMIT, check_b0_threshold, check_has_b0
from murd.dwi.acquisition.gradient_files import files_of_table, read_gradients
from murd.dwi.acquisition.gradients import B0_LIMIT, Gradients
from murd.dwi.acquisition.reading import named_map
from murd.dwi.acquisition.scans import Diffusion, Maps, as_signal
from murd.dwi.acquisition.shells import SAME_SHELL, is_same_shell, listed, match_shells, tensor_shells
from murd.dwi.catalogue import find_method
from murd.dwi.classical.interpolation import ShInterpolation
from murd.dwi.method import Fitted, MapMethod, Method, Request, SignalMethod
from murd.dwi.options import Options
from murd.dwi.preparation.preprocess import SAME_B, Preprocessing
from murd.dwi.preparation.protocol import VERSION, Protocol
from murd.errors import MurdError, unknown, warn
from murd.store.folder import StoredModel

KIND = "dwi"
# A brain's median RD lies about a tenth below its median MD, and its AD about a quarter above.
_PERHAPS_NOT_MD = 0.07
_SURELY_NOT_MD = 0.2


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What a user asks of every scan, beyond what the fit does."""

    steps: Preprocessing = Preprocessing()
    shells: Sequence[float] = ()
    directions: PathLike | None = None
    b0_threshold: float | None = None

    def __post_init__(self) -> None:
        check_b0_threshold(self.b0_threshold)


class Pipeline:
    """A stored fit, ready to run: one fitted method for each source site."""

    def __init__(self, stored: StoredModel) -> None:
        self.stored = stored
        manifest = stored.manifest
        if manifest["kind"] != KIND:
            raise MurdError(f"{manifest['name']} is not a diffusion harmonizer. Make one with murd dwi fit.")
        self.methods: dict[str, Method] = {}
        try:
            self.name: str = manifest["architecture"]["name"]
            self.target: str = manifest["target"]
            kind = find_method(self.name)
            for number, source in enumerate(manifest["sources"]):
                own = {k.partition("/")[2]: v for k, v in stored.weights.items() if k.startswith(f"{number}/")}
                self.methods[source["name"]] = kind(_protocol(source["protocol"], kind), Fitted(own, source["facts"]))
            self._with_grad_dev = {source["name"] for source in manifest["sources"] if source.get("grad_dev")}
            self.options = Options.from_json(manifest["options"])
        except (KeyError, TypeError, AttributeError) as error:
            raise MurdError(f"The model.json beside {stored.origin} is damaged at {error}. Fit it again.") from error

    def __reduce__(self) -> tuple[type, tuple[StoredModel]]:
        return Pipeline, (self.stored,)

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(self.methods)

    def checksum(self) -> str:
        """Changes with anything that decides an output. Some methods keep all that they learn in the manifest."""
        return sha256((self.stored.digest() + json.dumps(self.stored.manifest["sources"], sort_keys=True)).encode())

    def method_of(self, site: str | None) -> Method:
        """The method of a source site. The target has none, and gets the first, whose shells and grid all share."""
        if site is None and len(self.sources) > 1:
            raise MurdError(f"This fit has the sources {', '.join(self.sources)}. Say which with --site.")
        if site is not None and site not in (*self.sources, self.target):
            raise unknown("site", site, (*self.sources, self.target))
        return self.methods.get(site or "", self.methods[self.sources[0]])

    def is_target(self, site: str | None) -> bool:
        return site == self.target and site not in self.sources

    def b0_threshold(self, site: str | None, choices: Choices) -> float | None:
        """The one to read a scan with."""
        return self.method_of(site).protocol.b0_threshold if choices.b0_threshold is None else choices.b0_threshold

    def check(self, site: str | None, choices: Choices) -> None:
        """Refuse or warn, before any work, of choices that do not suit the fit."""
        method = self.method_of(site)
        if choices.directions and not method.enhances:
            raise MurdError(f"{self.name} keeps a scan's directions. To change them, use sh-resnet or sh-interp.")
        if choices.shells:
            method.protocol.restricted_to(choices.shells)
        elif method.protocol.left_out and not method.on_maps and not self.options.shells:
            warn(f"Volumes at b = {listed(method.protocol.left_out)} are left out: some scans of the fit lack them.")
        for step in ("denoise", "unring"):
            if method.compares_sites and getattr(choices.steps, step) > getattr(method.protocol.preprocessing, step):
                warn(f"The fit was made without --{step}, so it corrects what that removes a second time. Fit with it.")

    def check_grad_dev(self, site: str | None, name: str, *, given: bool) -> None:
        """A fit learns whatever nonlinearity its scans still had, so later scans should be corrected as those were."""
        if self.is_target(site) or not self.method_of(site).compares_sites:
            return
        fitted_with = (site or self.sources[0]) in self._with_grad_dev
        if given and not fitted_with:
            warn(f"{name} has a grad_dev, but the fit was made without, so it may correct that twice. Fit with it.")
        elif fitted_with and not given:
            warn(f"{name} has no grad_dev, but the fit was made with, so its gradient nonlinearity stays. Give it.")

    def prepare(self, scan: Diffusion | Maps, site: str | None, choices: Choices) -> Diffusion | Maps:
        """The scan with the fit's shells, b-values and preprocessing. Scans of the target go through this too."""
        method = self.method_of(site)
        protocol = method.protocol.restricted_to(choices.shells) if choices.shells else method.protocol
        if not method.on_maps:
            as_signal(scan)
        if not self.is_target(site):
            _check_like_the_fit(scan, method)
        # Methods that enhance reach another table's b by themselves, from what was measured.
        map_b = method.compares_sites or not choices.directions
        return protocol.prepare(scan, choices.steps.added_to(protocol.preprocessing), map_b=map_b)

    def harmonize(self, scan: Diffusion | Maps, site: str | None, request: Request) -> Diffusion | Maps:
        """Harmonize a scan from `prepare`. To save memory its voxels are reused, so the scan is spent afterwards."""
        method = self.method_of(site)
        if isinstance(method, MapMethod):
            maps = _maps_for(scan.maps, method)
            if self.is_target(site):
                return maps
            values = method.values(maps, request)
            return replace(maps, values={k: np.clip(v, 0, 1 if k == "FA" else None) for k, v in values.items()})
        assert isinstance(method, SignalMethod)
        scan = as_signal(scan)
        if self.is_target(site):
            if request.gradients is None or request.gradients.is_like(scan.gradients):
                return scan
            method = ShInterpolation(method.protocol, Fitted())
        attenuation = method.attenuation(scan, request)
        if request.gradients is not None:
            return scan.with_gradients(request.gradients, attenuation)
        result = scan.with_attenuation(attenuation, in_place=True)
        return _at_target_b(result, method.protocol) if method.protocol.version == 1 else result

    def wanted_gradients(self, scan: Diffusion | Maps, site: str | None, choices: Choices) -> Gradients | None:
        """The table that `choices.directions` names. A .bvec is read in the axes of `scan`."""
        if choices.directions is None:
            return None
        if choices.directions == "target":
            return self.method_of(site).protocol.gradients
        bval, bvec = files_of_table(real_path(choices.directions))
        gradients = read_gradients(bval, bvec, scan.scan.original.affine, self.b0_threshold(site, choices))
        check_has_b0(gradients, bval)
        return gradients


def _protocol(saved: dict[str, Any], kind: type[Method]) -> Protocol:
    if saved.get("version", 1) > VERSION:
        raise MurdError("This diffusion fit was made by a newer murd. Upgrade murd-mri.")
    protocol = Protocol(**saved)
    if protocol.version < 3 and min(protocol.shells, default=np.inf) <= RAISED_B0_LIMIT:
        protocol = replace(protocol, b0_threshold=B0_LIMIT)  # it was fitted on that shell, and may need it
    if protocol.version == 1 and not kind.compares_sites:  # it learned nothing, so it serves as a new one does
        return replace(protocol, version=VERSION, keeps_other_shells=True)
    return protocol


def _maps_for(maps: Maps, method: Method) -> Maps:
    shared = {name: rows for name, rows in maps.values.items() if name in method.protocol.maps}
    if not shared:
        raise MurdError(
            f"{maps.scan.name} is {' and '.join(maps.values)}, but the fit saw {' and '.join(method.protocol.maps)}. "
            "Each kind of map needs a fit of its own."
        )
    return replace(maps, values=shared)


def _check_like_the_fit(scan: Diffusion | Maps, method: Method) -> None:
    """A fit holds for the protocol, and the kind of map, that it saw."""
    protocol = method.protocol
    name = scan.scan.name
    if isinstance(scan, Maps):
        if "MD" in scan.values and "MD" in protocol.levels and named_map(name) is None:
            gap = np.median(scan.values["MD"]) / protocol.levels["MD"] - 1
            message = (
                f"{name} lies {100 * gap:+.0f} % from the MD of the fit's scans, as a map of AD or RD would. "
                "Put MD, AD or RD in its name, to say which it is."
            )
            if abs(gap) > _SURELY_NOT_MD:
                raise MurdError(message)
            if abs(gap) > _PERHAPS_NOT_MD:
                warn(message)
        return
    own = [shell.b for shell in scan.gradients.shells]
    if protocol.source_shells:
        for i, j in match_shells(own, protocol.shells).items():
            if not is_same_shell(own[i], protocol.source_shells[j]):
                warn(f"{name} has b = {own[i]:.0f}, but the site was fitted at b = {protocol.source_shells[j]:.0f}.")
    if method.on_maps and protocol.version == 1 and len(tensor_shells(scan.gradients.shells)) > 1:
        warn(f"This older fit took FA and MD from one shell, but those of {name} come from several. Fit it again.")


def _at_target_b(scan: Diffusion, protocol: Protocol) -> Diffusion:
    """A fit of version 1 moves the signal to the target's b, so the table has to follow."""
    bvals = scan.gradients.bvals.copy()
    for number, shell in protocol.match(scan.gradients, scan.scan.name):
        if abs(shell.b / protocol.shells[number] - 1) > SAME_B:
            bvals[np.abs(scan.gradients.bvals / shell.b - 1) < SAME_SHELL] = round(protocol.shells[number])
    return replace(scan, gradients=replace(scan.gradients, bvals=bvals))
