"""Which columns of a table are measures, and which describe the person or the visit: by name, and by values."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from enum import Enum, auto

import numpy as np

from murd.errors import warn
from murd.tables.measures import MeasureTable
from murd.tables.sheet import column_name, first_few, trim

TEXT = "text or empty"
NAMED = "not a measure, by its name"
ID = "an ID or a counter"
DATE = "a date"
CODES = "a few codes"
WHOLE = "whole numbers, unlike the measures"

# Whole names, which are never those of measures.
_DESCRIPTIVE = re.compile(
    r"(|unnamed: \d+(\.\d+)?|index|e?id|rid|.*[ _.-]id|(sub|subj|subject|participant|patient|scan|site|image)(id)?|ses"
    r"|session|visit|timepoint|run|age|age[ _.(].*|sex|gender|group|diagnosis|dx|split|scanner|batch|year|date"
    r"|education|time|days?|weeks?|months?|years|weight|height|t[rei]|no|nr|number)"
)
# Words within a name. Those of a measure outweigh the others: `age_adjusted_volume` is a measure.
_MEASURE_WORDS = re.compile(
    r"\b(lh|rh|left|right|ctx|roi|vertex|voxels?|n?vert|\w*vol(ume)?s?|thick\w*|\w*area|\w*curv\w*|e?tiv|e?icv|fa|md|rd"
    r"|gm|wm|wmh|csf|gr[ae]y|white|\w*cortex|cortical|hippocamp\w*|amygdala|thalam\w*|caudate|putamen|pallidum"
    r"|accumbens|\w*ventric\w*|cerebell\w*|brain ?(stem|seg)|lesions?|tracts?|streamlines?|holes|suvr|cbf|mm|ml)\b"
)
_DESCRIPTIVE_WORDS = re.compile(
    r"\b([efiprs]?id|ptid|[gu]?uid|mrn|accession|zip|phone|(subj|subject|participant|patient|record)(id|no|num|number)?"
    r"|\w*date|dob|birth\w*|timestamp|age|sex|gender|edu\w*|pteducat|handedness|duration|dose"
    r"|(visit|session|scan|series|study|case) (no|nr|num|number|code|year)|(days|months|years) (since|from|to|bl)"
    r"|mmse|moca|cdr\w*|adas|[fvp]?iq|fsiq|bmi|apoe|updrs|edss|panss|ados|bdi"
    r"|field ?strength|tesla|(echo|repetition|inversion) ?time|flip ?angle)\b"
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DIGITS = re.compile(r"\d+")
_LARGE_FAMILY = 100  # so many names that differ only in a number are those of vertices, regions or connections
_FEW_CODES = 5
_FEWEST_ROWS = 8  # with fewer, a measure may run in order or pass for a date by chance
_DATE_FORMS = {
    4: ["%Y"],
    6: ["%Y%m", "%y%m%d"],
    7: ["%d%m%Y", "%m%d%Y"],
    8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"],
}
_YEARS = range(1900, 2070)
_TOO_LARGE = 1e8  # a head holds 2 million mm³. Timestamps and record numbers lie above
_FLAT_KURTOSIS = 2.2  # evenly spread numbers have 1.8, and a bell curve has 3
_SAME_AS_COVARIATE = 0.999  # the correlation of age in years with age in months is above this
_EXACT_COPY = 1 - 1e-6  # what rounding leaves. Two measures, as of the brain with and without its stem, stay below


class _Name(Enum):
    """What a column's name says of it."""

    DESCRIPTIVE = auto()
    PARTLY_DESCRIPTIVE = auto()  # by one of its words
    MEASURE = auto()
    SILENT = auto()


def find_non_measures(
    table: MeasureTable, sites: Sequence[str], taken: Collection[str], covariates: Sequence[str]
) -> dict[int, str]:
    """The columns, other than those `taken`, that are not to be harmonized, each with the reason."""
    numbers = table.numbers
    finite = np.isfinite(numbers)
    is_text = finite.sum(0) <= np.isinf(numbers).sum(0)
    is_whole = np.ones(numbers.shape[1], bool)
    for row, seen in zip(numbers, finite, strict=True):  # by rows, to spare the memory of a copy
        is_whole &= ~seen | (row == np.round(row))
    copies = _copies_of_covariates(table, covariates)
    labels = table.label_columns()
    reasons = {}
    unnamed_whole = []
    for index, says in _read_names(table, taken).items():
        original, likeness = copies.get(index, ("", 0.0))
        if is_text[index]:
            reasons[index] = TEXT
        elif says is _Name.DESCRIPTIVE:
            reasons[index] = NAMED
        elif index in labels:
            reasons[index] = ID
        elif is_whole[index] and _are_codes(numbers[finite[:, index], index]):
            reasons[index] = CODES
        elif says is _Name.PARTLY_DESCRIPTIVE:
            reasons[index] = NAMED
        elif likeness > (_EXACT_COPY if says is _Name.MEASURE else _SAME_AS_COVARIATE):
            reasons[index] = f"the same as {original}"
        elif is_whole[index] and says is _Name.SILENT:
            unnamed_whole.append(index)
    decimals = sum(not is_whole[i] and i not in reasons and name not in taken for i, name in enumerate(table.names))
    return reasons | _judge_whole_numbers(table, unnamed_whole, sites, decimals)


def find_non_measures_by_type(table: MeasureTable, types: Sequence[str], taken: Collection[str]) -> dict[int, str]:
    """As `find_non_measures`, but alike for any choice of a DataFrame's rows. `types` has each column's NumPy kind."""
    labels = table.label_columns()
    names = _read_names(table, taken)
    reasons = {}
    for index, says in names.items():
        cells = table.numbers[:, index]
        if types[index] not in "iuf" and np.isfinite(cells).sum() <= np.isinf(cells).sum():
            reasons[index] = TEXT
        elif says in (_Name.DESCRIPTIVE, _Name.PARTLY_DESCRIPTIVE):
            reasons[index] = NAMED
        elif index in labels:
            reasons[index] = ID
    others = [index for index in names if index not in reasons]
    unnamed_whole = [index for index in others if types[index] in "iu" and names[index] is _Name.SILENT]
    decimals = sum(types[index] not in "iu" for index in others)
    return reasons | dict.fromkeys(unnamed_whole if len(unnamed_whole) <= decimals else (), WHOLE)


def _read_names(table: MeasureTable, taken: Collection[str]) -> dict[int, _Name]:
    """What the name says, of each column that is not `taken`."""
    stems = [_DIGITS.sub("0", name) for name in table.names]
    family = Counter(stems)

    def read(header: str, stem: str) -> _Name:
        words = " ".join(_WORD.findall(header)).lower()
        if _DESCRIPTIVE.fullmatch(column_name(header)):
            return _Name.DESCRIPTIVE
        if family[stem] >= _LARGE_FAMILY or _MEASURE_WORDS.search(words):
            return _Name.MEASURE
        return _Name.PARTLY_DESCRIPTIVE if _DESCRIPTIVE_WORDS.search(words) else _Name.SILENT

    return {i: read(table.header[i], stems[i]) for i, name in enumerate(table.names) if name not in taken}


def by_reason(left_alone: Mapping[str, str]) -> dict[str, list[str]]:
    """The names of the columns that are left alone for each reason."""
    names: dict[str, list[str]] = {}
    for name, reason in left_alone.items():
        names.setdefault(reason, []).append(name)
    return names


def _judge_whole_numbers(
    table: MeasureTable, columns: list[int], sites: Sequence[str], decimals: int
) -> dict[int, str]:
    """Columns of whole numbers whose names say nothing. They are suspect among `decimals` measures with fractions."""
    site_codes = np.unique(np.array(sites), return_inverse=True)[1]
    odd_ones_out = len(columns) <= decimals
    reasons = {}
    for index in columns:
        seen = np.isfinite(table.numbers[:, index])
        values = table.numbers[seen, index]
        if len(values) < _FEWEST_ROWS or values.min() < 0:
            continue
        if _are_dates(values):
            reasons[index] = DATE
        elif _count_up(values, site_codes[seen]) or (odd_ones_out and _are_drawn(values, site_codes[seen])):
            reasons[index] = ID
    if odd_ones_out and (doubtful := [trim(table.header[index]) for index in columns if index not in reasons]):
        warn(
            f"{table.name}: these columns hold whole numbers, unlike the other measures, and are harmonized too: "
            f"{first_few(doubtful)}. If they are IDs or scores, name the measures with --features."
        )
    return reasons


def _are_codes(values: np.ndarray) -> bool:
    return len(np.unique(values)) <= min(_FEW_CODES, len(values) / 2)


def _are_dates(values: np.ndarray) -> bool:
    digits = len(str(int(values.min())))
    return any(all(_is_date(int(value), form) for value in np.unique(values)) for form in _DATE_FORMS.get(digits, []))


def _is_date(number: int, form: str) -> bool:
    text = str(number).zfill(len(datetime(2000, 1, 1).strftime(form)))
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return False
    return date.year in _YEARS and date.strftime(form) == text


def _count_up(values: np.ndarray, sites: np.ndarray) -> bool:
    """Whether the numbers were handed out in turn, over the table or within each site, whatever the rows' order."""
    visits = np.unique(values, return_counts=True)[1]
    runs = 1 + np.count_nonzero(np.diff(values))
    by_site = [values[sites == site] for site in np.unique(sites)]
    # Measures that lie as close together as IDs do would often tie, and unevenly.
    if visits.min() == visits.max() or runs == len(visits) or all(len(set(own)) == len(own) for own in by_site):
        for groups in ([values], by_site):
            steps = np.concatenate([np.diff(np.unique(own)) for own in groups])
            if len(steps) >= _FEWEST_ROWS - 1 and np.unique(steps, return_counts=True)[1].max() > 0.6 * len(steps):
                return True
    steps = np.concatenate([np.diff(own) for own in by_site])
    return bool(np.count_nonzero(steps) >= 2 * _FEWEST_ROWS and (steps >= 0).all())


def _are_drawn(values: np.ndarray, sites: np.ndarray) -> bool:
    """Whether the numbers look drawn at random, as anonymous IDs are: long, and spread evenly."""
    if values.min() >= _TOO_LARGE:
        return True
    distinct, first = np.unique(values, return_index=True)
    if np.median(distinct) < 1e4 or len(distinct) < 3 * _FEWEST_ROWS:
        return False
    sites = sites[first]
    centred = distinct - (np.bincount(sites, distinct) / np.maximum(np.bincount(sites), 1))[sites]
    return bool(np.mean(centred**4) < _FLAT_KURTOSIS * np.mean(centred**2) ** 2)


def _copies_of_covariates(table: MeasureTable, covariates: Sequence[str]) -> Mapping[int, tuple[str, float]]:
    """The columns that repeat a kept covariate, perhaps in other units: each with that one, and their correlation."""
    copies: dict[int, tuple[str, float]] = {}
    for name in covariates:
        covariate = table.numbers[:, table.index(name)]
        if len(covariate) < _FEWEST_ROWS or not np.isfinite(covariate).all() or len(set(covariate)) <= _FEW_CODES:
            continue
        centred = covariate - covariate.mean()
        with np.errstate(all="ignore"):  # a column with text, gaps or no spread has no correlation
            squares = np.einsum("rc,rc->c", table.numbers, table.numbers) - table.numbers.sum(0) ** 2 / len(centred)
            correlation = np.abs(centred @ table.numbers) / np.sqrt(squares * (centred @ centred))
        same = np.isfinite(correlation) & (correlation > _SAME_AS_COVARIATE)
        copies |= {index: (name, correlation[index]) for index in np.flatnonzero(same).tolist()}
    return copies
