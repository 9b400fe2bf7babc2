"""The size past which a table is refused, before it takes the machine's memory."""

from murd.errors import MurdError

MOST_BYTES = 2 * 2**30
MOST_COLUMNS = 1_000_000  # three times the vertices of both of fsaverage's hemispheres
MOST_CELLS = 200_000_000  # ComBat holds about three copies of them, at 8 bytes each
_ADVICE = "Split it by columns, such as by hemisphere."


def check_bytes(table: object, size: int) -> None:
    if size > MOST_BYTES:
        raise MurdError(f"{table} holds {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES >> 30} GiB. {_ADVICE}")


def check_shape(table: object, rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise MurdError(f"{table} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. {_ADVICE}")
    if rows * columns > MOST_CELLS:
        raise MurdError(f"{table} has more than {MOST_CELLS:,} cells, which is the limit. {_ADVICE}")
