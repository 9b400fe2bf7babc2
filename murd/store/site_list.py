"""The check of a manifest's `sites`. Their order ties each name to its row of the weights."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from murd.errors import MurdError
from murd.store.released import RELEASED_SITES

SITE_ORDER = "site_order"  # the names as they were when the manifest was written


def site_names(manifest: Mapping[str, Any]) -> list[str]:
    return [site["name"] for site in manifest.get("sites", ())]


def check_sites(manifest: Mapping[str, Any], path: Path) -> None:
    """A site may be renamed, but not moved."""
    sites = manifest.get("sites", [])
    if not isinstance(sites, list) or not all(isinstance(s, dict) and isinstance(s.get("name"), str) for s in sites):
        raise MurdError(f'{path} is damaged: its sites must be a list of entries such as {{"name": "my-scanner"}}.')
    names = site_names(manifest)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise MurdError(f"{path} lists the site {twice[0]!r} twice. Give each site its own name.")
    order = manifest.get(SITE_ORDER) or RELEASED_SITES.get(str(manifest.get("style_space")), ())
    if any(name in order and order.index(name) != row for row, name in enumerate(names)):
        raise MurdError(
            f"The sites in {path} were moved, so their names would lead to each other's styles. "
            f"Put them back in the order {', '.join(map(str, order))}."
        )
