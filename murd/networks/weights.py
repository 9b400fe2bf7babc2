"""Stable names for a network's tensors, and strict loading by those names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from murd.errors import MurdError


def named_variables(parts: Mapping[str, Any]) -> dict[str, Any]:
    """`part/layer/tensor` for each variable. Every layer with weights is named in the source, never by Keras."""
    variables = {}
    for part, model in parts.items():
        for layer in model.layers:
            variables.update({f"{part}/{layer.name}/{variable.name}": variable for variable in layer.weights})
    return variables


def get_weights(variables: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.array(variable.numpy()) for name, variable in variables.items()}


def set_weights(variables: Mapping[str, Any], weights: Mapping[str, np.ndarray], origin: object) -> None:
    for problem, names in (("lacks", variables.keys() - weights), ("has the unexpected", weights.keys() - variables)):
        if names:
            raise MurdError(f"{origin} does not fit its architecture: it {problem} tensor {min(names)}.")
    for name, variable in variables.items():
        if tuple(variable.shape) != weights[name].shape:
            shapes = f"{weights[name].shape}, not {tuple(variable.shape)}"
            raise MurdError(f"{origin} does not fit its architecture: tensor {name} has shape {shapes}.")
    for name, variable in variables.items():
        variable.assign(weights[name])
