"""The zoo from Python: `murd.list_models` and `murd.pull`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from murd.report import notebook
from murd.store import zoo
from murd.store.registry import Listing

_HELPER_KINDS = ("brain-mask", "tissues")
_HELPERS_TITLE = "Helper networks, which murd runs by itself"
_COLUMNS = ("Model", "Status", "Licence", "For")


@dataclass(frozen=True)
class ModelRecord:
    """One version of a model in the zoo.

    Attributes:
        label: Its name and version, such as "t1w@3", as `murd.load` takes them.
        name: Its name.
        version: Its version.
        kind: "harmonizer" for a model that `murd.load` opens.
        status: "bundled", "in this clone" or "pulled" if it works offline, and otherwise "to pull".
        licence: The licence of its weights.
        summary: What it is for.
    """

    label: str
    name: str
    version: int
    kind: str
    status: str
    licence: str
    summary: str


class ModelList(list[ModelRecord]):
    """A list with a `ModelRecord` for each model that harmonizes. It prints as a table.

    Attributes:
        helpers: The records of the networks that only find the brain or its tissues. They are printed apart.
    """

    def __init__(self, models: Iterable[ModelRecord] = (), helpers: Iterable[ModelRecord] = ()) -> None:
        super().__init__(models)
        self.helpers = list(helpers)

    def __repr__(self) -> str:
        header = [column.upper() for column in _COLUMNS]
        widths = [max(map(len, column)) for column in zip(header, *map(_cells, self + self.helpers), strict=True)]

        def line(cells: Sequence[str]) -> str:
            return "  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip()

        lines = [line(header), *(line(_cells(record)) for record in self)]
        if self.helpers:
            lines += ["", f"{_HELPERS_TITLE}:", *(line(_cells(record)) for record in self.helpers)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        models, helpers = (notebook.table(map(_cells, records), _COLUMNS) for records in (self, self.helpers))
        return models + (notebook.title(_HELPERS_TITLE) + helpers if self.helpers else "")


def list_models() -> ModelList:
    """List the models that come with MURD, those that were pulled, and those in the zoo that MURD_REGISTRY names.

    Returns:
        A `ModelList`, in the order of names and versions.

    Raises:
        MurdError: If the zoo's list cannot be read, and none was downloaded before.

    Example:
        >>> [model.label for model in murd.list_models() if model.name == "t2w"][:2]
        ['t2w@1', 't2w@2']
    """
    records = [_record(listing, status) for listing, status in zoo.catalogue()]
    return ModelList(
        [record for record in records if record.kind not in _HELPER_KINDS],
        [record for record in records if record.kind in _HELPER_KINDS],
    )


def pull(model: str) -> Path:
    """Download a model from the zoo that MURD_REGISTRY names, so that `murd.load` opens it offline.

    Args:
        model: A model's name, `name@version` or URL. A name alone means the newest version that the zoo has now. A URL
            without `#sha256=` is downloaded again.

    Returns:
        The path of the model's folder.

    Raises:
        MurdError: If no zoo lists the model, or it cannot be downloaded, or it is damaged.

    Example:
        >>> murd.load(murd.pull("t2w@2")).sites
        ('ms-clinic', 'siemens-3t')
    """
    return zoo.pull(model)


def _record(listing: Listing, status: str) -> ModelRecord:
    return ModelRecord(
        label=listing.label,
        name=listing.name,
        version=listing.version,
        kind=listing.kind,
        status=status,
        licence=listing.licence,
        summary=listing.summary,
    )


def _cells(record: ModelRecord) -> list[str]:
    licence = record.licence + (" (non-commercial)" if "-NC" in record.licence.upper() else "")
    return [record.label, record.status, licence, record.summary]
