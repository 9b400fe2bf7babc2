"""Lines of CSV, TSV and the like, to and from cells. A stray quote never swallows the rows under it."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

# A row is kept as one string, with this between its cells: a string per cell would take ten times the memory.
BOUNDARY = "\0"
SPACES = " "  # as a delimiter: any run of blanks, as R and FreeSurfer write
_PADDING = "\r\n\x1a\0"  # line ends, DOS's end-of-file mark, and the zeros that fill a block


class Record(NamedTuple):
    line: int
    packed: str  # the cells, with BOUNDARY between them
    # "stray": a quote that nothing closes was read as text. "swallowing": a pair of quotes encloses whole rows.
    quotes: Literal["none", "paired", "leading", "stray", "swallowing"] = "none"
    damaged: bool = False  # it holds a NUL byte
    dangling: bool = False  # a delimiter ends its line

    @property
    def width(self) -> int:
        return self.packed.count(BOUNDARY) + 1


def read_records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows of a text whose lines have kept their ends. Nothing is refused here, as the delimiter may be wrong."""
    source = iter(lines)
    put_back: deque[str] = deque()
    # Exports of fixed width fill a cell up with zeros.
    filling = re.compile(rf'(?<!\0)\0++(?=[{re.escape(delimiter)}"\r\n])')

    def next_line() -> str:
        line = put_back.popleft() if put_back else next(source, "")
        return filling.sub("", line) if BOUNDARY in line else line

    number = 1
    while line := next_line():
        taken = [line]
        text = line.rstrip(_PADDING)
        if BOUNDARY in text:
            yield Record(number, text.replace(delimiter, BOUNDARY), damaged=True)
        elif '"' not in text:
            packed = BOUNDARY.join(text.split()) if delimiter == SPACES else text.replace(delimiter, BOUNDARY)
            yield Record(number, packed, dangling=packed.rstrip(" ").endswith(BOUNDARY))
        else:
            cells = _quoted_cells(taken, iter(next_line, ""), delimiter)
            if cells is None or (len(taken) > 1 and _encloses_rows(cells, line, delimiter)):
                put_back.extendleft(reversed(taken[1:]))
                del taken[1:]
                yield _line_alone(number, text, delimiter, swallowing=cells is not None)
            else:
                yield Record(
                    number,
                    BOUNDARY.join(cells),
                    quotes="leading" if text[0] == '"' else "paired",
                    damaged=any(BOUNDARY in later.rstrip(_PADDING) for later in taken[1:]),
                    dangling=taken[-1].rstrip(_PADDING + " ").endswith(delimiter),
                )
        number += len(taken)


def _quoted_cells(taken: list[str], following: Iterator[str], delimiter: str) -> list[str] | None:
    """The row that starts with `taken`, which gains the lines that it runs over. None if its quotes do not pair."""

    def lines() -> Iterator[str]:
        yield taken[0].lstrip("\ufeff")
        for line in following:
            taken.append(line)
            yield line

    spaced = delimiter == SPACES or re.search(rf'(^|{re.escape(delimiter)}) +"(?!")', taken[0]) is not None
    try:
        cells = next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=spaced, strict=True))
    except csv.Error:
        return None
    if delimiter == SPACES and taken[-1].rstrip(_PADDING).endswith(" "):
        cells.pop()
    return cells


def _encloses_rows(cells: Sequence[str], line: str, delimiter: str) -> bool:
    """Whether a cell of several lines has as many delimiters as a whole row. A note seldom has."""
    enclosed = "".join(cell for cell in cells if "\n" in cell or "\r" in cell)
    count = enclosed.count(delimiter)
    if delimiter in ",;" and f"{delimiter} " not in line.partition('"')[0]:
        count -= enclosed.count(f"{delimiter} ")  # the punctuation of sentences
    return count >= max(len(cells) - 1, 1)


def _line_alone(number: int, text: str, delimiter: str, swallowing: bool) -> Record:
    """One line, in which a quote is text unless it encloses a whole cell."""
    mark = re.escape(delimiter)
    pattern = rf'{mark}(?: *"((?:[^"]|"")*+)" *?(?={mark}|$)|([^{mark}]*))'
    found = list(re.finditer(pattern, delimiter + (text.strip() if delimiter == SPACES else text)))
    cells = [cell[2] if cell[1] is None else cell[1].replace('""', '"') for cell in found]
    stray = any(cell[1] is None and cell[2].lstrip().startswith('"') for cell in found)
    return Record(number, BOUNDARY.join(cells), "swallowing" if swallowing else "stray" if stray else "paired")


def join_cells(cells: Sequence[str], delimiter: str) -> str:
    """A row as a line, without its end. Only the cells that need quotes get them, as in RFC 4180."""
    line = delimiter.join(cells)
    special = '"\r\n\t' if delimiter == SPACES else '"\r\n'
    quote_empty = delimiter == SPACES or len(cells) == 1
    if line.count(delimiter) < len(cells) and not any(c in line for c in special) and not (quote_empty and "" in cells):
        return line
    needs_quotes = re.compile(f"[{re.escape(special + delimiter)}]").search
    return delimiter.join(
        '"' + cell.replace('"', '""') + '"' if needs_quotes(cell) or (quote_empty and not cell) else cell
        for cell in cells
    )
