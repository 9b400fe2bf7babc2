"""A brain-mask network of the zoo, loaded when a head first needs it."""

from functools import cache

import numpy as np

from murd.errors import MurdError
from murd.inference.litert import Function, Graph, use_litert
from murd.store.folder import read_model
from murd.store.zoo import locate


def find_brain(view: np.ndarray, model: str) -> np.ndarray:
    """A brain logit per voxel of a head view, by the model `name@version`."""
    return np.asarray(_network(model)(view))


@cache
def _network(label: str) -> Function:
    model = read_model(locate(label))
    if model.manifest["kind"] != "brain-mask":
        raise MurdError(f"{label} is a {model.manifest['kind']} model, and cannot find a brain.")
    if use_litert(model.graphs):
        return Graph(model.graphs["segment"])
    from murd.networks.brain_mask import build_mask_network
    from murd.networks.weights import named_variables, set_weights

    network = build_mask_network()
    set_weights(named_variables({"mask": network}), model.weights, model.origin)
    return network
