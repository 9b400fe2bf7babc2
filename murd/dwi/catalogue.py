"""The methods by name. Those with networks import TensorFlow, so each is imported when it is asked for."""

from importlib import import_module

from murd.dwi.method import Method
from murd.errors import unknown

METHODS = {
    "linear-rish": "classical.rish.LinearRish",
    "adaptive-rish": "classical.rish.AdaptiveRish",
    "moments": "classical.rish.Moments",
    "mica": "classical.mica.Mica",
    "sh-interp": "classical.interpolation.ShInterpolation",
    "shore-interp": "classical.interpolation.ShoreInterpolation",
    "diamond": "classical.diamond.Diamond",
    "twrf": "classical.twrf.Twrf",
    "global-scaling": "classical.maps.GlobalScaling",
    "voxel-scaling": "classical.maps.VoxelScaling",
    "combat": "classical.maps.VoxelCombat",
    "cyclic": "learned.cyclic.Cyclic",
    "dual-gan": "learned.dual_gan.DualGan",
    "known-operator": "learned.known_operator.KnownOperator",
    "sh-1layer": "learned.sh_networks.OneLayer",
    "sh-resnet": "learned.sh_networks.ShResNet",
    "diqt": "learned.sh_networks.Diqt",
    "spherical-net": "learned.spherical_net.SphericalNet",
    "tinypatch": "learned.tinypatch.Tinypatch",
    "cm-resnet": "learned.cm_resnet.CmResNet",
}
LEARNED = [name for name, home in METHODS.items() if home.startswith("learned.")]


def find_method(name: str) -> type[Method]:
    if name not in list(METHODS):
        raise unknown("method", name, METHODS)
    module, _, kind = METHODS[name].rpartition(".")
    return getattr(import_module(f"murd.dwi.{module}"), kind)
