"""A ResNet-18 with few channels and random weights, under timm's names, and the same network in plain NumPy."""

import numpy as np
import safetensors.numpy
from numpy.lib.stride_tricks import sliding_window_view

WIDTHS = (6, 8, 10, 12)


def write(path):
    rng = np.random.default_rng(0)
    tensors = {}

    def add(conv, norm, before, after, size):
        tensors[f"{conv}.weight"] = rng.normal(0, before**-0.5 / size, (after, before, size, size))
        for part in ("weight", "bias", "running_mean", "running_var"):
            tensors[f"{norm}.{part}"] = rng.uniform(0.5, 1, after)

    add("conv1", "bn1", 3, before := WIDTHS[0], 7)
    for stage, width in enumerate(WIDTHS, 1):
        if stage > 1:
            add(f"layer{stage}.0.downsample.0", f"layer{stage}.0.downsample.1", before, width, 1)
        for block, number in np.ndindex(2, 2):
            add(f"layer{stage}.{block}.conv{number + 1}", f"layer{stage}.{block}.bn{number + 1}", before, width, 3)
            before = width
    safetensors.numpy.save_file({name: tensor.astype(np.float32) for name, tensor in tensors.items()}, path)
    return path


def layers(path, image):
    """One grey image's features at five depths, channels first."""
    tensors = safetensors.numpy.load_file(path)

    def windows(x, size, stride):
        padded = np.pad(x, [(0, 0), (size // 2,) * 2, (size // 2,) * 2])
        return sliding_window_view(padded, (size, size), (1, 2))[:, ::stride, ::stride]

    def unit(x, conv, norm, stride=1):
        kernel = tensors[f"{conv}.weight"]
        x = np.einsum("cijkl,ockl->ijo", windows(x, kernel.shape[-1], stride), kernel)
        x = (x - tensors[f"{norm}.running_mean"]) / np.sqrt(tensors[f"{norm}.running_var"] + 1e-5)
        return np.moveaxis(x * tensors[f"{norm}.weight"] + tensors[f"{norm}.bias"], -1, 0)

    colours = np.array([(image - mean) / sd for mean, sd in ((0.485, 0.229), (0.456, 0.224), (0.406, 0.225))])
    found = [unit(colours, "conv1", "bn1", 2).clip(0)]
    x = windows(found[0], 3, 2).max((3, 4))
    for stage in range(1, 5):
        for name in (f"layer{stage}.0", f"layer{stage}.1"):
            halves = f"{name}.downsample.0.weight" in tensors
            y = unit(unit(x, f"{name}.conv1", f"{name}.bn1", 1 + halves).clip(0), f"{name}.conv2", f"{name}.bn2")
            x = (y + (unit(x, f"{name}.downsample.0", f"{name}.downsample.1", 2) if halves else x)).clip(0)
        found.append(x)
    return found
