"""The model folder: model.json, safetensors weights and exported graphs. Reading one runs no stored code."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from murd._utils.checks import check_format
from murd._utils.checksums import sha256
from murd._utils.files import atomic, read_json, write_bytes
from murd.errors import MurdError, first_line
from murd.store.archive import is_named_zip, zip_files
from murd.store.card import model_card
from murd.store.released import FIRST_PIPELINE, implied_numbers
from murd.store.site_list import SITE_ORDER, check_sites, site_names

FORMAT_VERSION = 3  # since 2, a harmonizer's manifest names its pipeline; since 3, it may hold that one's numbers
MANIFEST = "model.json"
WEIGHTS = "weights.safetensors"
TRAINING_WEIGHTS = "training.safetensors"
CARD = "README.md"
SITE_TENSORS = "sites/"  # starts the names of the tensors that belong to no network
# These two have a row per site.
SITE_STYLES = "sites/styles"
SITE_PROFILES = "sites/profiles"
_REQUIRED = {"kind": str, "name": str, "version": int, "architecture": dict, "licence": str, "files": dict}
EDITABLE = ("name", "version", "licence", "sites")  # what a user may change in a manifest
AS_MADE = "as_made"  # checksums of those entries and of the card as murd made them, by which an edit is known
_OPTIONAL = {"input": dict, "training": dict, AS_MADE: dict, SITE_ORDER: list}
_MADE_ON_WRITING = ("format_version", "files", "graphs_made_from", AS_MADE, SITE_ORDER)
_SHORT_CHECKSUM = 12  # digits

Weights = dict[str, np.ndarray]


@dataclass
class StoredModel:
    manifest: dict[str, Any]  # model.json, without the entries that are made on writing
    weights: Weights
    training_weights: Weights = field(default_factory=dict)  # what only further training needs
    graphs: dict[str, bytes] = field(default_factory=dict)
    origin: str = "The model"  # for messages
    floating: bool = False  # it was asked for by a name without a version, which follows the newest
    edited_card: bytes | None = None  # it takes the place of the one that murd would write
    as_made: dict[str, str] | None = None  # the `entry_checksums` from before a user's edits, if it was given any

    def digest(self) -> str:
        """Changes with the weights, or with anything that decides how they are used."""
        facts = [self.manifest["architecture"], self.manifest.get("input"), len(self.manifest.get("sites", ()))]
        # What an earlier format left unsaid does not count, so that a model has one digest in every format.
        pipeline = self.manifest.get("pipeline", FIRST_PIPELINE)
        if isinstance(pipeline, dict):
            implied = implied_numbers(self.manifest).items()
            pipeline = dict(entry for entry in pipeline.items() if entry not in implied)
        if pipeline != FIRST_PIPELINE:
            facts.append(pipeline)
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        for name, tensor in sorted(self.weights.items()):
            digest.update(f"{name}{tensor.shape}".encode() + tensor.tobytes())
        return digest.hexdigest()


def check_free(folder: Path) -> None:
    """Refuse a place where saving would destroy something."""
    if is_named_zip(folder.name) and folder.exists():
        raise MurdError(f"Cannot save a model as {folder}: it exists. Choose a new name.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise MurdError(f"Cannot save a model as {folder}: it exists and is not an empty folder. Choose a new name.")


def write_model(model: StoredModel, folder: Path, card: str | None = None, *, replace: bool = False) -> None:
    """Write a whole folder or .zip file, or nothing. `replace` allows an earlier model's folder, but no other file."""
    if not (replace and _holds_only_a_model(folder)):
        check_free(folder)
    files = {WEIGHTS: safetensors.numpy.save(model.weights)}
    if model.training_weights:
        files[TRAINING_WEIGHTS] = safetensors.numpy.save(model.training_weights)
    files |= {f"{name}.tflite": graph for name, graph in model.graphs.items()}
    manifest = {"format_version": FORMAT_VERSION, **model.manifest}
    manifest["files"] = {name: sha256(content) for name, content in files.items()}
    manifest["graphs_made_from"] = model.digest()
    manifest[AS_MADE] = dict(model.as_made or entry_checksums(manifest))
    if "sites" in manifest:
        manifest[SITE_ORDER] = site_names(manifest)
    if model.edited_card is not None:
        files[CARD] = model.edited_card
    elif card is not None:
        files[CARD] = card.encode()
        manifest[AS_MADE][CARD] = _short_checksum(files[CARD])
    files[MANIFEST] = (json.dumps(manifest, indent=2, ensure_ascii=False) + "\n").encode()
    if is_named_zip(folder.name):
        write_bytes(folder, zip_files(files))
        return
    with atomic(folder) as scratch:
        scratch.mkdir()
        for name, content in files.items():
            (scratch / name).write_bytes(content)


def entry_checksums(manifest: Mapping[str, Any]) -> dict[str, str]:
    return {key: _short_checksum(json.dumps(manifest[key]).encode()) for key in EDITABLE if key in manifest}


def edited_card(folder: Path, manifest: Mapping[str, Any]) -> bytes | None:
    """The folder's card, unless it is known to be as murd wrote it."""
    try:
        card = (folder / CARD).read_bytes()
    except OSError:
        return None
    if AS_MADE in manifest:
        return None if _short_checksum(card) == manifest[AS_MADE].get(CARD) else card
    with suppress(KeyError, TypeError, ValueError):  # not every kind of model gets a card
        if card == model_card(dict(manifest)).encode():
            return None
    return card


def own_entries(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Those that describe the model, and not its files."""
    return {key: value for key, value in manifest.items() if key not in _MADE_ON_WRITING}


def _short_checksum(content: bytes) -> str:
    return sha256(content)[:_SHORT_CHECKSUM]


def _holds_only_a_model(folder: Path) -> bool:
    if not (folder / MANIFEST).is_file():
        return False
    return {file.name for file in folder.iterdir()} <= {MANIFEST, CARD, *read_manifest(folder)["files"]}


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise MurdError(f"{folder} is not a model folder: it has no {MANIFEST}.")
    manifest = read_json(path)
    check_format(path, manifest, FORMAT_VERSION)
    for key, kind in (_REQUIRED | _OPTIONAL).items():
        if (key in manifest or key in _REQUIRED) and not isinstance(manifest.get(key), kind):
            raise MurdError(f"{path} is damaged: its {key!r} is missing or malformed. Restore or save the model again.")
    for name in manifest["files"]:
        if name.startswith(".") or set(name) & set("/\\:"):
            raise MurdError(f"{path} lists the file {name!r}, which is outside its folder.")
    if (parent := manifest.get("parent")) and not (isinstance(parent, dict) and {"name", "version"} <= parent.keys()):
        raise MurdError(f"{path} is damaged: its parent must have a name and a version.")
    check_sites(manifest, path)
    return manifest


def read_model(folder: Path) -> StoredModel:
    written = read_manifest(folder)
    manifest = own_entries(written)
    checksums = written["files"]
    graphs_made_from = written.get("graphs_made_from")
    if written["format_version"] == 1 and manifest["kind"] == "harmonizer":
        manifest["pipeline"] = dict(FIRST_PIPELINE)
    model = StoredModel(manifest, _tensors(folder / WEIGHTS, checksums), origin=str(folder / WEIGHTS))
    model.edited_card = edited_card(folder, written)
    if TRAINING_WEIGHTS in checksums and (folder / TRAINING_WEIGHTS).exists():
        model.training_weights = _tensors(folder / TRAINING_WEIGHTS, checksums)
    # Graphs are a shortcut. Unless all are intact and made from these very weights, Keras runs the model.
    paths = [folder / name for name in checksums if name.endswith(".tflite")]
    graphs = {path: path.read_bytes() if path.is_file() else b"" for path in paths}
    if graphs_made_from == model.digest() and all(sha256(g) == checksums[path.name] for path, g in graphs.items()):
        model.graphs = {path.stem: graph for path, graph in graphs.items()}
    return model


def verify_files(folder: Path) -> None:
    """Unlike `read_model`, which does without what it can, this demands every listed file, intact."""
    for name, checksum in read_manifest(folder)["files"].items():
        if not (folder / name).is_file() or sha256((folder / name).read_bytes()) != checksum:
            raise MurdError(f"{folder / name} is missing or does not match its checksum in {MANIFEST}.")


def _tensors(path: Path, checksums: dict[str, str]) -> Weights:
    try:
        content = path.read_bytes()
        if sha256(content) != checksums.get(path.name):
            raise MurdError(f"{path} does not match its checksum in {MANIFEST}. Restore or download the model again.")
        return safetensors.numpy.load(content)
    except (OSError, safetensors.SafetensorError) as error:
        raise MurdError(f"Cannot read the weights {path}: {first_line(error)}. Restore the model's folder.") from error
