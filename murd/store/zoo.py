"""Finding a model from whatever the user calls it, and adding one to a zoo."""

import os
from pathlib import Path

from murd._utils.checksums import sha256
from murd._utils.files import PathLike, file_safe, real_path, write_bytes
from murd.errors import MurdError, first_line, warn
from murd.store.archive import is_named_zip, is_zip, zip_files
from murd.store.cache import cached_model, install
from murd.store.download import hide_secrets, is_url
from murd.store.folder import CARD, MANIFEST, read_manifest, verify_files
from murd.store.registry import (
    REGISTRY,
    Listing,
    Registry,
    enter,
    note_as_pulled,
    own_registry,
    pulled_listings,
    read_listings,
    users_registry,
)
from murd.store.site_list import site_names


def locate(model: PathLike) -> Path:
    """The local folder of `name`, `name@version`, a folder, a .zip file or a URL, downloaded if need be."""
    if not isinstance(model, str | os.PathLike):
        raise MurdError(f"A model is a name, a folder, a .zip file or a URL; received {type(model).__name__}.")
    if is_url(model):
        return _from_url(str(model), refresh=False)
    # The package's own names come first, because a study's folder of scans is often called t1w too.
    if folder := _from_package(model) or _from_path(real_path(model)) or _from_zoo(model, refresh=False):
        return folder
    if os.path.isdir(real_path(model)) and not _find(own_registry().listings, model):
        return real_path(model)  # whoever reads it says what it lacks
    raise _not_found(model, "a model folder, a .zip file, a URL")


def pull(model: str) -> Path:
    """As `locate`, with the zoo's newest list. A name is never taken for a path."""
    if is_url(model):
        return _from_url(model, refresh=True)
    if folder := _from_package(model) or _from_zoo(model, refresh=True):
        return folder
    raise _not_found(model, "a URL")


def catalogue() -> list[tuple[Listing, str]]:
    """Every model in the package's registry, the user's and the cache, with where it stands."""
    own = own_registry()
    users = users_registry(refresh=True)
    rows = {}
    for listing in (*own.listings, *pulled_listings(), *(users.listings if users else ())):
        rows[listing.label] = listing, "pulled" if cached_model("", listing.sha256).is_dir() else "to pull"
    for listing in own.listings:
        if _in_place(own, listing):
            rows[listing.label] = listing, "bundled" if listing.bundled else "in this clone"
    return sorted(rows.values(), key=lambda row: (row[0].name, row[0].version))


def _from_url(address: str, *, refresh: bool) -> Path:
    url, _, checksum = address.partition("#sha256=")
    return install(url, checksum.lower() or None, refresh=refresh)


def _from_package(model: object) -> Path | None:
    own = own_registry()
    if not (listing := _find(own.listings, model)):
        return None
    return _in_place(own, listing)


def _from_path(path: Path) -> Path | None:
    try:
        if path.is_file() and (is_named_zip(path.name) or is_zip(path)):
            return install(str(path), sha256(path.read_bytes()))
    except OSError as error:
        raise MurdError(f"Cannot read {path}: {first_line(error)}.") from error
    # The second is where a training run leaves its result.
    return next((folder for folder in (path, path / "model") if os.path.exists(folder / MANIFEST)), None)


def _from_zoo(model: object, *, refresh: bool) -> Path | None:
    """From the zoo that the user names, or else as it was pulled before."""
    known = _find(own_registry().listings, model)
    if known and not refresh and cached_model("", known.sha256).is_dir():
        return cached_model("", known.sha256)
    pulled = _find(pulled_listings(), model)
    try:
        users = users_registry(refresh)
        if users and not refresh and not pulled and not _find(users.listings, model):
            users = users_registry(refresh=True)
    except MurdError as error:
        if not pulled:
            raise
        warn(f"{error} Using the model that was downloaded before.")
        users = None
    if users and (offered := _find(users.listings, model)):
        folder = install(users.place_of(offered), offered.sha256)
        note_as_pulled(offered)
        return folder
    return cached_model("", pulled.sha256) if pulled else None


def _not_found(model: object, other_forms: str) -> MurdError:
    own = own_registry().listings
    if listing := _find(own, model):
        return MurdError(
            f"{listing.label} ({listing.licence}) is not in this package. Set MURD_REGISTRY to the zoo/ folder of a "
            f"clone of the project, or to the URL of a host that serves one, and run: murd zoo pull {listing.name}"
        )
    users = users_registry(refresh=False)
    listings = (*own, *pulled_listings(), *(users.listings if users else ()))
    labels = sorted({listing.label for listing in listings if listing.kind == "harmonizer"})
    shown = hide_secrets(str(model), str(model))
    return MurdError(
        f"Unknown model {shown!r}. Give {other_forms}, or a name with or without its version: {', '.join(labels)}."
    )


def pack(folder: Path, zoo: Path) -> Path:
    """Write a model as a .zip in the folder `zoo`, and list it there."""
    manifest = read_manifest(folder)
    verify_files(folder)
    names = [name for name in (MANIFEST, CARD, *manifest["files"]) if (folder / name).is_file()]
    content = zip_files({name: (folder / name).read_bytes() for name in names})
    name = manifest["name"]
    version = manifest["version"]
    location = f"{file_safe(name)}-{version}.zip"
    listing = Listing(
        name=name,
        version=version,
        location=location,
        sha256=sha256(content),
        kind=manifest["kind"],
        licence=manifest["licence"],
        summary=", ".join(site_names(manifest)),
    )
    listed = read_listings(zoo / REGISTRY) if (zoo / REGISTRY).exists() else []
    taken = (zoo / location).exists() and (zoo / location).read_bytes() != content
    if taken or any(other.label == listing.label and other.sha256 != listing.sha256 for other in listed):
        raise MurdError(
            f"{zoo} already has a different {listing.label}, and a published version never changes. "
            f"Raise the version in {folder / MANIFEST}."
        )
    write_bytes(zoo / location, content)
    enter(zoo, listing)
    return zoo / location


def _find(listings: list[Listing], model: object) -> Listing | None:
    matches = [listing for listing in listings if model in (listing.name, listing.label)]
    return max(matches, key=lambda listing: listing.version, default=None)


def _in_place(own: Registry, listing: Listing) -> Path | None:
    manifest = Path(own.place_of(listing), MANIFEST)
    if not manifest.is_file() and not listing.bundled:
        return None
    if not manifest.is_file() or sha256(manifest.read_bytes()) != listing.sha256:
        raise MurdError(f"{manifest} is missing or differs from the registry. Install murd-mri again.")
    return manifest.parent
