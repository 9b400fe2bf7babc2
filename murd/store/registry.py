"""registry.json: a zoo's list of models, each with a checksum and a location relative to the list."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath

from murd._utils.checks import check_format
from murd._utils.checksums import sha256
from murd._utils.files import file_safe, read_json, write_json
from murd.errors import MurdError, warn
from murd.store.cache import cache_folder, cached_model, staging
from murd.store.download import as_place, beside, fetch, hide_secrets, hiding_secrets, is_url

FORMAT_VERSION = 1
REGISTRY = "registry.json"


@dataclass(frozen=True)
class Listing:
    name: str
    version: int
    location: str  # of a model folder or a .zip
    sha256: str  # of the folder's model.json, or of the .zip
    kind: str = "harmonizer"
    licence: str = "Not stated"
    summary: str = ""
    bundled: bool = False

    @property
    def label(self) -> str:
        return f"{self.name}@{self.version}"


@dataclass(frozen=True)
class Registry:
    place: str  # the path or URL of registry.json
    listings: list[Listing]

    def place_of(self, listing: Listing) -> str:
        return beside(self.place, listing.location)


def own_registry() -> Registry:
    """That of the installed wheel, or else of the checkout."""
    package = Path(__file__).resolve().parents[1]
    file = (package / "_zoo" if (package / "_zoo").is_dir() else package.parent / "zoo") / REGISTRY
    return Registry(str(file), read_listings(file))


def users_registry(refresh: bool) -> Registry | None:
    """The one that MURD_REGISTRY names. A host's list is kept, and serves unless `refresh` can get a newer one."""
    if not (named := os.environ.get("MURD_REGISTRY")):
        return None
    if "://" in named and not is_url(named) and not named.startswith("file:"):
        raise MurdError(f"MURD_REGISTRY is {hide_secrets(named, named)}. Give a folder, or an http or https URL.")
    place = as_place(named if named.endswith(".json") else f"{named.rstrip('/')}/{REGISTRY}")
    if not is_url(place):
        return Registry(place, read_listings(Path(place)))
    kept = cache_folder() / f"registry-{sha256(place.encode())[:24]}.json"
    listings = None
    with suppress(MurdError):  # it is not there yet, or is damaged
        listings = read_listings(kept)
    if refresh or listings is None:
        try:
            with hiding_secrets(place), staging() as scratch:
                fetch(place, scratch / REGISTRY, None)
                fetched = read_listings(scratch / REGISTRY, place)
                (scratch / REGISTRY).replace(kept)
            listings = fetched
        except MurdError as error:
            if listings is None:
                raise
            warn(f"{error} Using the list that was downloaded before.")
    return Registry(place, listings)


def pulled_listings() -> list[Listing]:
    """Those of the models in the cache that came from a zoo, whichever zoo is named now."""
    listings = []
    for file in _pulled_folder().glob("*.json"):
        with suppress(MurdError):  # pulling the model again mends it
            listings += read_listings(file)
    return [listing for listing in listings if cached_model("", listing.sha256).is_dir()]


def note_as_pulled(listing: Listing) -> None:
    """Each model has a list of its own, so that processes that pull at once lose nothing."""
    if listing not in pulled_listings():
        with suppress(MurdError):  # a shared cache may be read-only
            _write_listings(_pulled_folder() / f"{file_safe(listing.label)}.json", [listing])


def _pulled_folder() -> Path:
    return cache_folder() / "pulled"


def read_listings(file: Path, origin: str | None = None) -> list[Listing]:
    try:
        content = read_json(file)
        check_format(file, content, FORMAT_VERSION)
        listings = [
            Listing(**{k: v for k, v in item.items() if k in Listing.__annotations__}) for item in content["models"]
        ]
        for listing in listings:
            if any(not isinstance(getattr(listing, key), kind) for key, kind in Listing.__annotations__.items()):
                raise TypeError
            path = PurePosixPath(listing.location)
            if path.is_absolute() or ".." in path.parts or set(listing.location) & set(":\\"):
                raise MurdError(f"{file} places {listing.label} at {listing.location!r}, outside its zoo.")
    except (AttributeError, KeyError, TypeError) as error:
        needed = "a list `models`, each with a name, a whole-number version, a location and a sha256"
        raise MurdError(f"{origin or file} is not a registry: it needs {needed}.") from error
    except MurdError as error:
        raise MurdError(str(error).replace(str(file), origin or str(file))) from error
    return listings


def enter(zoo: Path, listing: Listing) -> None:
    """Add a model to a zoo's list, in place of any with its name and version."""
    file = zoo / REGISTRY
    listings = [other for other in read_listings(file) if other.label != listing.label] if file.exists() else []
    _write_listings(file, sorted([*listings, listing], key=lambda item: (item.name, item.version)))


def _write_listings(file: Path, listings: list[Listing]) -> None:
    write_json(file, {"format_version": FORMAT_VERSION, "models": [asdict(listing) for listing in listings]})
