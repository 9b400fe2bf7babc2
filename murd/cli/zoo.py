"""`murd zoo`."""

from pathlib import Path

import murd
from murd._utils.files import real_path


def list_models() -> None:
    """List the models that come with murd, those that were pulled, and those in the zoo that MURD_REGISTRY names.

    Example:
        murd zoo list
    """
    print(murd.list_models())


def show(model: str) -> None:
    """Print a model's sites, input, licence and training.

    Args:
        model: A model's name, name@version, folder, .zip file or URL.

    Example:
        murd zoo show t1w
    """
    from murd.store.card import model_facts
    from murd.store.folder import read_manifest
    from murd.store.zoo import locate

    folder = locate(model)
    facts = model_facts(read_manifest(folder)) | {"Folder": folder}
    print("\n".join(f"{name + ':':9}{value}" for name, value in facts.items() if value))


def pull(model: str) -> None:
    """Download a model from the zoo that MURD_REGISTRY names, so that it works offline.

    Args:
        model: A model's name, name@version or URL. A URL without #sha256= is downloaded again.

    Example:
        murd zoo pack lab-model --zoo my-zoo
        export MURD_REGISTRY=my-zoo
        murd zoo pull lab
    """
    from murd.store.folder import read_manifest

    folder = murd.pull(model)
    manifest = read_manifest(folder)
    print(f"{manifest['name']}@{manifest['version']} ({manifest['licence']}) is ready in {folder}")


def pack(folder: str, *, zoo: str = "my-zoo") -> None:
    """Write a model as a .zip in a zoo folder, which any static host can serve.

    Args:
        folder: The model's folder.
        zoo: The zoo's folder. Its registry.json is created or extended.

    Example:
        murd zoo pack lab-model --zoo my-zoo
    """
    from murd.store import zoo as store

    print(f"Wrote {store.pack(store.locate(folder), real_path(zoo))}, and listed it in {Path(zoo, 'registry.json')}")


def verify(model: str) -> None:
    """Check every file of a model against its checksum, and that the model loads.

    Args:
        model: A model's name, name@version, folder, .zip file or URL.

    Example:
        murd zoo verify lab-model
    """
    from murd.store.folder import read_manifest, verify_files
    from murd.store.zoo import locate

    folder = locate(model)
    verify_files(folder)
    manifest = read_manifest(folder)
    if manifest["kind"] == "harmonizer":
        murd.load(folder)
    print(f"{manifest['name']}@{manifest['version']} is intact: {len(manifest['files'])} files match their checksums.")
