"""Versions of a model that do not exist yet."""

from dataclasses import replace

import murd
from murd.harmonizer import pipeline_of
from murd.store.folder import SITE_STYLES


def successor(label, **entries):
    """A further version of a model, with other styles in a space of its own."""
    stored = pipeline_of(label).stored
    earlier = {"model": label, "style_space": stored.manifest["style_space"]}
    manifest = stored.manifest | {"version": 99, "style_space": "later", "predecessor": earlier} | entries
    weights = stored.weights | {SITE_STYLES: stored.weights[SITE_STYLES] + 0.3}
    return murd.Harmonizer(replace(stored, manifest=manifest, weights=weights))
