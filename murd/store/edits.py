"""What a user wrote into a run's model, which has to outlast the run being repeated."""

from pathlib import Path

from murd.errors import warn
from murd.store.folder import (
    AS_MADE,
    CARD,
    EDITABLE,
    MANIFEST,
    StoredModel,
    edited_card,
    entry_checksums,
    own_entries,
    read_manifest,
)


def keep_edits(model: StoredModel, folder: Path) -> None:
    """Give `model` the edits of the same run's earlier result in `folder`, which it is about to replace."""
    if not (folder / MANIFEST).is_file():
        return
    earlier = read_manifest(folder)
    made = entry_checksums(model.manifest)
    made_before = earlier.get(AS_MADE, made)
    for key in EDITABLE:
        # Where the run itself now says something else, as when it is given another name, that is the later word.
        if key in earlier and key in made and made[key] == made_before.get(key):
            model.manifest[key] = earlier[key]
    for key, value in own_entries(earlier).items():  # such as the authors
        model.manifest.setdefault(key, value)
    model.as_made = made
    model.edited_card = edited_card(folder, earlier)
    if model.edited_card is not None and earlier.get("graphs_made_from") != model.digest():
        warn(f"{folder / CARD} was kept as it is, but the model has changed. Check the figures in it.")
