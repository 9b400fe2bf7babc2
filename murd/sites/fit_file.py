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
from murd.sites.effects import FitOptions, SiteCorrection, SiteFit
from murd.style import Style
from murd.tables.covariates import Covariates

FORMAT_VERSION = 1
Value = TypeVar("Value")


@dataclass(frozen=True)
class SavedFit:
    fit: SiteFit
    model_checksum: str
    # By the name of each scan's output, a checksum of the covariates that it had when its site was fitted.
    covariate_checksums: dict[str, str] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        fit = self.fit
        baselines = {"styles": fit.styles, "quantiles": fit.quantiles}
        content = {
            "format_version": FORMAT_VERSION,
            "kind": "site effects",
            "model_checksum": self.model_checksum,
            "options": vars(fit.options) | {"target": fit.options.target and _style_content(fit.options.target)},
            "target": _style_content(fit.target),
            "sites": {
                site: {"style": _style_content(one.style), "curve": one.curve and asdict(one.curve), "scans": one.scans}
                for site, one in fit.sites.items()
            },
            "covariates": asdict(fit.covariates),
            **{name: found and {k: v.tolist() for k, v in vars(found).items()} for name, found in baselines.items()},
            "covariate_checksums": self.covariate_checksums,
        }
        write_json(path, content)

    @classmethod
    def load(cls, path: Path) -> "SavedFit":
        content = read_json(path)
        check_format(path, content, FORMAT_VERSION)
        try:
            return cls(
                _fit(content), _typed(content["model_checksum"], str), _typed(content["covariate_checksums"], dict)
            )
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise MurdError(
                f"{path} is not a fit of site effects, or is damaged. Restore it, or delete it to fit every site again."
            ) from error


def _style_content(style: Style) -> dict[str, Any]:
    return {name: getattr(style, name) for name in ("label", "vector", "white_matter", "model", "space")}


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
