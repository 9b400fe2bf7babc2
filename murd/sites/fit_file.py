"""A study's site effects as a file."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from murd._utils.checks import check_format
from murd._utils.files import read_json, write_json
from murd.classical.combat.shifts import Baseline
from murd.errors import MurdError
from murd.inference.curve import PERCENTILES, Curve
from murd.sites.changes import FittedScan, Scans
from murd.sites.effects import FitOptions, SiteCorrection, SiteFit
from murd.style import Style
from murd.tables.covariates import Covariates

FORMAT_VERSION = 2  # since 2, it knows its contrast and its scans
Value = TypeVar("Value")


@dataclass(frozen=True)
class SavedFit:
    fit: SiteFit
    model_checksum: str
    contrast: str | None = None
    scans: Scans = field(default_factory=dict)  # those that each site was last fitted on
    first_scans: Scans = field(default_factory=dict)  # those that gave the middle and the covariates' effects
    # All that format 1 knew of its scans: by the name of each one's output, a checksum of its covariates.
    covariate_checksums: dict[str, str] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        fit = self.fit
        baselines = {"styles": fit.styles, "quantiles": fit.quantiles}
        content = {
            "format_version": FORMAT_VERSION,
            "kind": "site effects",
            "model_checksum": self.model_checksum,
            "contrast": self.contrast,
            "options": vars(fit.options) | {"target": fit.options.target and style_content(fit.options.target)},
            "target": style_content(fit.target),
            "sites": {
                site: {"style": style_content(one.style), "curve": one.curve and asdict(one.curve), "scans": one.scans}
                for site, one in fit.sites.items()
            },
            "covariates": asdict(fit.covariates),
            **{name: found and {k: v.tolist() for k, v in vars(found).items()} for name, found in baselines.items()},
            "scans": {name: vars(scan) for name, scan in self.scans.items()},
        }
        if self.first_scans != self.scans:
            content["first_scans"] = {name: vars(scan) for name, scan in self.first_scans.items()}
        write_json(path, content)

    @classmethod
    def load(cls, path: Path) -> "SavedFit":
        damaged = MurdError(
            f"{path} is not a fit of site effects, or is damaged. Restore it, or delete it to fit every site again."
        )
        try:
            content = read_json(path)
        except MurdError as error:
            raise MurdError(f"{error} {damaged}") from error
        if not isinstance(content.get("format_version"), int):
            raise damaged
        check_format(path, content, FORMAT_VERSION)
        try:
            fit, checksum = _fit(content), _typed(content["model_checksum"], str)
            if content["format_version"] == 1:
                return cls(fit, checksum, covariate_checksums=_typed(content["covariate_checksums"], dict))
            scans = _scans(content["scans"])
            first = _scans(content["first_scans"]) if "first_scans" in content else scans
            return cls(fit, checksum, _typed(content["contrast"], str), scans, first)
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise damaged from error


def saved_fits(folder: Path) -> list[Path]:
    return sorted(folder.glob("fit-*.json"))


def style_content(style: Style) -> dict[str, Any]:
    return {name: getattr(style, name) for name in ("label", "vector", "white_matter", "model", "space")}


def style_from(content: dict[str, Any]) -> Style:
    """The style that `style_content` was given."""
    return _style(content, len(content["vector"]))


def style_record(style: Style) -> dict[str, Any]:
    """For a sidecar. It is rounded, so that another thread count or CPU does not make a style look changed."""
    vector = np.round(style.vector, 3).tolist()
    return {"Label": style.label, "Vector": vector, "WhiteMatter": float(f"{style.white_matter:.4g}")}


def correction_record(correction: SiteCorrection) -> dict[str, Any]:
    """For a sidecar."""
    record = style_record(correction.style)
    if curve := correction.curve:
        record["ToneCurve"] = {"From": list(curve.knots), "To": list(curve.levels)}
    return record


def _scans(content: dict[str, Any]) -> dict[str, FittedScan]:
    scans = {name: FittedScan(**scan) for name, scan in content.items()}
    _texts([text for scan in scans.values() for text in (scan.site, scan.checksum)])
    return scans


def _fit(content: dict[str, Any]) -> SiteFit:
    size = len(content["target"]["vector"])
    covariates = _covariates(content["covariates"])
    effects = sum(covariates.widths().values())
    quantiles = content["quantiles"]
    return SiteFit(
        options=_options(content["options"], size),
        target=_style(content["target"], size),
        covariates=covariates,
        styles=_baseline(content["styles"], effects, size),
        quantiles=None if quantiles is None else _baseline(quantiles, effects, len(PERCENTILES)),
        sites={site: _correction(one, size) for site, one in content["sites"].items()},
    )


def _typed(content: object, kind: type[Value]) -> Value:
    if not isinstance(content, kind):
        raise TypeError(f"{content!r} is no {kind.__name__}")
    return content


def _texts(content: object) -> list[str]:
    return [_typed(text, str) for text in _typed(content, list)]


def _numbers(content: object, *shape: int) -> np.ndarray:
    numbers = np.array(content, float).reshape(shape)
    if not np.isfinite(numbers).all():
        raise ValueError("an estimate is not finite")
    return numbers


def _options(content: dict[str, Any], size: int) -> FitOptions:
    return FitOptions(
        target=None if content["target"] is None else _style(content["target"], size),
        keep=tuple(_texts(content["keep"])),
        fit_on=None if content["fit_on"] is None else _typed(content["fit_on"], str),
        grid=_typed(content["grid"], str),
        curves=_typed(content["curves"], bool),
    )


def _covariates(content: dict[str, Any]) -> Covariates:
    return Covariates(
        coding={name: None if groups is None else _texts(groups) for name, groups in content["coding"].items()},
        ranges={name: _numbers(ends, 2).tolist() for name, ends in content["ranges"].items()},
        knots={name: _numbers(knots, -1).tolist() for name, knots in content["knots"].items()},
    )


def _correction(content: dict[str, Any], size: int) -> SiteCorrection:
    curve = None if content["curve"] is None else _curve(content["curve"])
    return SiteCorrection(_style(content["style"], size), curve, int(content["scans"]))


def _style(content: dict[str, Any], size: int) -> Style:
    level = float(_numbers(content["white_matter"]))
    if level <= 0:
        raise ValueError("white matter has no level")
    label, model, space = (_typed(content[name], str) for name in ("label", "model", "space"))
    return Style(label, tuple(_numbers(content["vector"], size).tolist()), level, model, space)


def _curve(content: dict[str, Any]) -> Curve:
    curve = Curve(*(tuple(_numbers(content[name], -1).tolist()) for name in ("knots", "levels")))
    if not curve.is_bounded():
        raise ValueError("a curve is too steep or too flat")
    return curve


def _baseline(content: dict[str, Any], effects: int, features: int) -> Baseline:
    return Baseline(
        middle=_numbers(content["middle"], features),
        typical=_numbers(content["typical"], effects),
        effects=_numbers(content["effects"], effects, features),
        spread=_numbers(content["spread"], features),
    )
