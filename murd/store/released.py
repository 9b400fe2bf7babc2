"""What the manifests of murd 0.1 and 0.2 mean, though they do not say it. Nothing here may ever change."""

from collections.abc import Mapping
from typing import Any

from murd.imaging.contrasts import from_fluid_sign

FIRST_PIPELINE: dict[str, Any] = {"version": 1, "mask": "brain-mask@1"}  # what a manifest of format 1 means
FIRST_TISSUE_MODEL = "tissues@1"

# By style space: the order of the released models' sites, with which every model fine-tuned from them starts too.
_T1W_SITES = ("philips-1.5t", "philips-3t", "siemens-3t")
_T2W_SITES = ("ms-clinic", "siemens-3t")
RELEASED_SITES = {
    "9de8d90f0d89dcd8": _T1W_SITES,
    "d7d4f8a148be2d65": _T1W_SITES,
    "91b46222e4869c7f": _T2W_SITES,
    "bc95348d3a981223": _T2W_SITES,
}

# By architecture. Limits and margins are in typical differences between scanners.
RELEASED_NUMBERS: dict[str, dict[str, Any]] = {
    "paper": {"tissues": FIRST_TISSUE_MODEL},
    "compact": {
        "tissues": FIRST_TISSUE_MODEL,
        # The project's real scans lie about 1 or more inside these. Well beyond, the networks draw bands and speckle.
        "limits": {
            "contrast": [-3.2, 2.8],
            "white_level": [-4.0, 4.0],
            "grey": [-3.0, 2.5],
            "midtone": [-4.5, 4.5],
            "fluid": [-4.0, 5.0],
            "sharpness": [-4.5, 4.5],
            "coarse_sharpness": [-3.5, 4.7],
            "sharpness_across_slices": [-5.0, 5.0],
            "sharpness_along_rows": [-6.0, 6.0],
            "noise": [-3.6, 4.0],
            "coarse_noise": [-4.5, 3.6],
            "noise_across_slices": [-5.0, 5.0],
            "noise_along_rows": [-6.0, 6.0],
        },
        "margins": {"around_a_site": 1.5},  # a model also knows what lies this close to one of its own sites
    },
    "anchored": {
        # What training saw of each measure of texture.
        "limits": {
            "sharpness": [-4.0, 4.0],
            "coarse_sharpness": [-3.5, 4.0],
            "sharpness_across_slices": [-4.0, 4.0],
            "sharpness_along_rows": [-4.0, 4.0],
            "noise": [-3.0, 3.5],
            "coarse_noise": [-3.5, 3.2],
            "noise_across_slices": [-4.0, 4.0],
            "noise_along_rows": [-4.0, 4.0],
        },
        "margins": {
            "around_a_site": 1.0,
            "clipped_texture": 0.6,  # a texture this far beyond a limit is taken as if it lay on it
            "clipped_grey_depth": 3.5,  # the curves are harmless, so only a scan with almost no contrast is ruled out
            "less_noise": 0.55,  # is asked for than the target has, since two scans share anatomy but not noise
        },
    },
}


def implied_numbers(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """What a manifest's pipeline may leave out. Those of a later architecture are all needed."""
    try:
        contrast = from_fluid_sign(manifest["input"]["fluid_sign"])
        return RELEASED_NUMBERS[manifest["architecture"]["name"]] | {"contrast": contrast.numbers()}
    except (KeyError, TypeError):
        return {}
