"""Finding and reading gradient tables: FSL's, MRtrix's, and those in a NRRD header."""

import re
from pathlib import Path

import numpy as np

from murd._utils.files import real_path
from murd.dwi.acquisition.b0s import b0_limit, check_has_b0
from murd.dwi.acquisition.gradients import Gradients, fsl_axes
from murd.errors import MurdError, first_line, warn
from murd.imaging import nrrd_format
from murd.imaging.formats import files_of, image_stem
from murd.study import bids

# In order of preference: eddy turns the vectors with the head, so its file is the true one for its output.
_BVEC_ENDINGS = (".eddy_rotated_bvecs", ".bvec", ".bvecs")
_BVAL_ENDINGS = (".bval", ".bvals", ".b", ".grad")
_PHILIPS_TRACE = 100 * 3**0.5  # the length of (100, 100, 100), by which Philips marks its trace volume
_ROUNDING = 0.03  # what vectors with two decimals can do to a squared length


def files_beside(image: Path) -> tuple[Path | None, Path | None]:
    """The b-values (or MRtrix table) and the vectors that belong to an image, where they exist.

    Files named after the image come first, then those that it inherits in BIDS, then a folder's `bvals` and `bvecs`.
    """
    image = real_path(image)
    if not image.parent.is_dir():
        return None, None
    stem = image_stem(image)
    bval = _named(image.parent, stem, _BVAL_ENDINGS)
    if bval is not None and bval.suffix.lower() in (".b", ".grad"):  # it has vectors of its own
        return bval, _named(image.parent, stem, _BVEC_ENDINGS[:1])
    bvec = _named(image.parent, stem, _BVEC_ENDINGS)
    return (
        bval or bids.inherited_file(image, ".bval") or _named(image.parent, "", ("bvals",)),
        bvec or bids.inherited_file(image, ".bvec") or _named(image.parent, "", ("bvecs",)),
    )


def choose_files(image: Path | None, bval: Path | None, bvec: Path | None) -> tuple[Path | None, Path | None]:
    """The files to read for an image. One that the user names always counts; the other is looked for."""
    if bval is None and bvec is not None and _is_mrtrix(_read_numbers(bvec)):
        return bvec, None
    if bval is not None and bvec is None and _is_mrtrix(_read_numbers(bval)):
        return bval, None
    found = (None, None) if image is None else files_beside(image)
    return bval or found[0], bvec or found[1]


def files_of_table(path: Path) -> tuple[Path, Path | None]:
    """The b-values and vectors of a table that the user names by one of its files, or by its scan."""
    stem = image_stem(path)
    if stem != path.name or not path.is_file():
        bval, bvec = files_beside(path)
    elif _is_mrtrix(numbers := _read_numbers(path)):
        bval = path
        bvec = None
    elif min(numbers.shape) == 1:
        bval = path
        bvec = _partner(path, "bval", "bvec", _BVEC_ENDINGS)
    else:
        bval = _partner(path, "bvec", "bval", _BVAL_ENDINGS)
        bvec = path
    if bval is None:
        raise MurdError(f"Found no gradient table at {path}. Give target, a .bvec with its .bval, or an MRtrix .b.")
    return bval, bvec


def read_gradients(bval: Path, bvec: Path | None, affine: np.ndarray, b0_threshold: float | None = None) -> Gradients:
    """From FSL's two files, or from an MRtrix table (x, y, z, b in world axes) given as `bval`.

    `affine` is that of the voxels as they are stored. A `bvec` replaces the vectors of an MRtrix table.
    """
    table = _read_numbers(bval)
    if not _is_mrtrix(table):
        if bvec is None:
            raise MurdError(f"{bval} has no .bvec beside it. Give one with --bvec.")
        bvals = table.ravel()
    elif bvec is None:
        return _checked(table[:, 3], table[:, :3], bval, b0_threshold)
    else:
        bvals = _checked(table[:, 3], table[:, :3], bval, b0_threshold).bvals
    vectors = _read_numbers(bvec)
    if 3 not in vectors.shape:
        raise MurdError(f"{bvec} has {len(vectors)} rows of {vectors.shape[1]}. It needs three rows or columns.")
    vectors = (vectors.T if len(vectors) == 3 else vectors) @ fsl_axes(affine).T
    if len(vectors) != len(bvals):
        raise MurdError(f"{bval} has {len(bvals)} b-values, but {bvec} has {len(vectors)} vectors.")
    return _checked(bvals, vectors, bval, b0_threshold)


def read_nrrd_gradients(path: Path, b0_threshold: float | None = None) -> Gradients | None:
    """The table in the DWMRI_ keys of a NRRD header. Any other file gives None."""
    if not path.is_file() or not nrrd_format.is_nrrd(file := files_of(path)[0]):
        return None
    header = nrrd_format.read_header(file)
    if "DWMRI_b-value" not in header:
        return None
    listed = []
    try:
        for key in sorted(header):
            if found := re.fullmatch(r"DWMRI_(gradient|B-matrix)_(\d+)", key):
                numbers = np.array(header[key].split(), float)
                vector = numbers if found[1] == "gradient" else _b_matrix_vector(numbers)
                listed += [vector] * int(header.get(f"DWMRI_NEX_{found[2]}", 1))
        vectors = np.array(listed).reshape(len(listed), 3) @ header.get("measurement frame", np.eye(3))
        squares = np.sum(vectors**2, 1)
        # The nominal b is that of the longest vector.
        bvals = (float(header["DWMRI_b-value"]) * squares / max(squares.max(), 1e-12)).round(1)
    except ValueError as error:
        raise MurdError(f"The DWMRI_ keys of {path} are no gradient table ({first_line(error)}).") from error
    space = header["space"].lower()
    initials = [word[0] for word in space.split("-")] if "-" in space else space
    to_ras = [1 if initial in "ras" else -1 for initial in initials]
    return _checked(bvals, vectors * to_ras / np.maximum(np.sqrt(squares), 1e-12)[:, None], path, b0_threshold)


def _b_matrix_vector(upper: np.ndarray) -> np.ndarray:
    """The vector whose outer product is this matrix, given as xx, xy, xz, yy, yz, zz."""
    matrix = np.zeros((3, 3))
    matrix[np.triu_indices(3)] = upper
    return np.linalg.eigh(matrix, "U")[1][:, -1] * np.sqrt(np.trace(matrix))


def _checked(bvals: np.ndarray, vectors: np.ndarray, file: Path, b0_threshold: float | None) -> Gradients:
    if not np.isfinite(bvals).all() or bvals.min() < 0 or bvals.max() > 1e5 or 0 < bvals.max() <= 10:
        raise MurdError(f"{file} has b-values from {bvals.min():g} to {bvals.max():g}. Give them in s/mm².")
    lengths = np.nan_to_num(np.linalg.norm(vectors, axis=1), posinf=0)
    is_trace = np.abs(lengths - _PHILIPS_TRACE) < 0.01
    pointing = (lengths > 1e-6) & ~is_trace
    directions = np.zeros_like(vectors)
    directions[pointing] = vectors[pointing] / lengths[pointing, None]
    weighted = pointing & (bvals > b0_limit(bvals, b0_threshold))
    if weighted.any() and _lengths_carry_b(bvals[weighted], lengths[weighted], file):
        bvals = np.where(is_trace, bvals, bvals * lengths**2).round(1)
    gradients = Gradients(bvals, directions, b0_limit(bvals, b0_threshold))
    if not len(gradients.traces):  # or else the signal may yet show that some of them are b0s
        check_has_b0(gradients, file)
    if not gradients.shells:
        raise MurdError(f"{file} has no diffusion-weighted volume with a direction.")
    return gradients


def _lengths_carry_b(bvals: np.ndarray, lengths: np.ndarray, file: Path) -> bool:
    """Whether the true b is b × length², as on scanners that take one nominal b and shorten the vectors."""
    squares = lengths**2
    if np.allclose(squares, 1, atol=_ROUNDING):
        return False
    if np.allclose(squares / squares.max(), bvals / bvals.max(), atol=_ROUNDING):
        # The b-values differ as the lengths do, so they are scaled already; or all vectors are equally long.
        if squares.max() > 1 - _ROUNDING:
            return False
    elif abs(squares.max() - 1) < _ROUNDING:
        return True
    warn(
        f"The longest vector of {file} has a length of {lengths.max():.2f}. As in MRtrix, b is taken as b × length². "
        "If the b-values are right as they stand, normalise the vectors."
    )
    return True


def _named(folder: Path, stem: str, endings: tuple[str, ...]) -> Path | None:
    paths = [folder / (stem + spelling) for ending in endings for spelling in (ending, ending.upper())]
    return next(filter(Path.is_file, paths), None)


def _partner(path: Path, word: str, other_word: str, endings: tuple[str, ...]) -> Path | None:
    """The other file of an FSL table: the same name with the other word in it, or with one of `endings`."""
    before, found, after = path.name.rpartition(word)
    if found and (swapped := path.with_name(before + other_word + after)).is_file():
        return swapped
    return _named(path.parent, path.stem, endings)


def _is_mrtrix(table: np.ndarray) -> bool:
    return table.shape[1] == 4 and len(table) > 3


def _read_numbers(path: Path) -> np.ndarray:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MurdError(f"Cannot read {path}: {first_line(error)}.") from error
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    lines = [line.partition("#")[0].strip(" \t;,\x1a") for line in text.replace("\u2212", "-").splitlines()]
    # A comma between digits is a decimal mark if something else separates the numbers.
    if "." not in text and any(re.search(r"\d[ \t;]+[-\d]", line) for line in lines):
        lines = [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
    if not any(lines):
        raise MurdError(f"{path} is empty.")
    try:
        rows = [[float(word) for word in re.split(r"[\s,;]+", line)] for line in lines if line]
        return np.array(rows, float)
    except ValueError as error:
        raise MurdError(f"{path} is not a table of numbers with rows of one length ({first_line(error)}).") from error
