"""Opening an image file by its content, whatever its name: NIfTI, Analyze, MGH, NRRD, MINC, AFNI, PAR/REC or DICOM."""

import io
import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.brikhead import AFNIImage
from nibabel.fileholders import FileHolder
from nibabel.parrec import PARRECImage

from murd.errors import MurdError, first_line
from murd.imaging import dicom, nrrd_format
from murd.imaging.compression import check_length, open_unpacked

IMAGE_SUFFIXES = (
    *(".nii.gz", ".nii.bz2", ".nii", ".mgz", ".mgh", ".hdr.gz", ".hdr", ".nrrd", ".nhdr"),
    *(".mnc.gz", ".mnc", ".head", ".par"),
)
# For the formats of several files: the endings of the header, of the voxels, and of anything else that is read.
_PARTS = (
    ((".hdr", ".hdr.gz"), (".img", ".img.gz"), (".mat",)),
    ((".nhdr",), (".raw", ".raw.gz")),
    ((".head",), (".brik", ".brik.gz", ".brik.bz2")),
    ((".par",), (".rec",)),
)
_VOXEL_SUFFIXES = tuple(ending for parts in _PARTS for ending in parts[1])
MAX_VOXELS = 2**31
OUTPUT_MARK = b"Written by murd"  # in a NIfTI header's `descrip`; it tells an earlier output from a user's scan
_FILES_SAMPLED = 20  # of a folder, to see whether it holds DICOM
_EXTENSION_FLAG = 4  # bytes after a NIfTI header


def image_stem(path: Path) -> str:
    """The name without its image suffix, if it has one."""
    suffix = next((s for s in (*IMAGE_SUFFIXES, *_VOXEL_SUFFIXES) if path.name.lower().endswith(s)), "")
    return path.name[: len(path.name) - len(suffix)]


def is_image_file(path: Path) -> bool:
    """Whether a file in a folder is named as an image, or as the header of one."""
    name = path.name.lower()
    if name.endswith(".par"):  # FSL's motion parameters have this suffix too
        return len(files_of(path)) > 1
    return name.endswith(IMAGE_SUFFIXES) and not name.startswith(".")


def files_of(path: Path) -> list[Path]:
    """Every file that holds part of the scan, the header first."""
    if os.path.isdir(path):
        return _files_in(path) if is_dicom_series(path) else dicom.files_below(path)
    if os.path.isfile(path) and nrrd_format.is_nrrd(path):
        return [path, *nrrd_format.data_files(path)]
    stem = image_stem(path)
    for parts in _PARTS:
        if path.name[len(stem) :].lower() in (*parts[0], *parts[1]):
            found = [_beside(path, stem, endings) for endings in parts]
            return list(filter(None, found)) if found[0] and found[1] else [path]
    return [path]


def _files_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))


def _beside(path: Path, stem: str, endings: tuple[str, ...]) -> Path | None:
    for ending in endings:
        first, dot, packing = ending[1:].partition(".")
        for spelling in (ending, ending.upper(), f".{first.upper()}{dot}{packing}"):  # AFNI writes .BRIK.gz
            if os.path.isfile(file := path.with_name(stem + spelling)):
                return file
    return None


def is_dicom_series(folder: Path) -> bool:
    """Whether DICOM files, and no other images, lie in the folder itself."""
    files = _files_in(folder)
    return not any(map(is_image_file, files)) and any(map(dicom.is_dicom, files[:_FILES_SAMPLED]))


def check_size(shape: tuple[int, ...], name: object) -> None:
    size = "×".join(map(str, shape))
    if math.prod(shape) > MAX_VOXELS:
        raise MurdError(f"{name} claims {size} voxels, above the limit of {MAX_VOXELS:,}. Its header may be damaged.")
    if min(shape, default=0) <= 0:
        raise MurdError(f"{name} is empty: its shape is {size}.")


def read_nifti_header(path: Path) -> nib.Nifti1Header | None:
    """The header of a single-file NIfTI-1 image, even a truncated one. Anything else gives None."""
    try:
        if _kind(path) is not nib.Nifti1Image:
            return None
        with open_unpacked(path) as stream:
            return nib.Nifti1Header(stream.read(nib.Nifti1Header.sizeof_hdr), check=False)
    except Exception:  # each compressor has its own exceptions
        return None


def is_marked(header: Any) -> bool:
    """Whether murd made the image."""
    return isinstance(header, nib.Nifti1Header) and header["descrip"].item().startswith(OUTPUT_MARK)


@contextmanager
def open_image(path: Path) -> Iterator[Any]:
    """A nibabel image of plausible size, whose voxels can be read within the block."""
    if not os.path.exists(path):
        if os.path.islink(path):
            raise MurdError(f"{path} does not exist: it is a broken link. In a DataLad dataset, run `datalad get`.")
        raise MurdError(f"{path} does not exist. Check the path.")
    with ExitStack() as stack:
        try:
            file = path
            if path.is_dir():
                file = convert_dicom(path, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="murd-"))))
            image = _open(file, stack)
        except (MurdError, MemoryError):
            raise
        except PermissionError as error:
            raise MurdError(f"Cannot read {error.filename or path}: {first_line(error)}.") from error
        except Exception as error:  # each format and compressor has its own exceptions
            raise MurdError(f"{path} is not a readable image: truncated or damaged ({first_line(error)}).") from error
        yield image


def convert_dicom(folder: Path, scratch: Path) -> Path:
    """The NIfTI file of the one DICOM series in or below `folder`. It lies in `scratch`, with any .bval and .bvec."""
    if is_dicom_series(folder):
        return dicom.convert_series(folder, scratch, look_below=False)
    if any(map(is_image_file, _files_in(folder))) or not any(map(dicom.is_dicom, dicom.files_below(folder))):
        raise MurdError(f"{folder} is a folder, and not of one DICOM series. Give one image file or series.")
    return dicom.convert_series(folder, scratch, look_below=True)


def _open(path: Path, stack: ExitStack) -> Any:
    if nrrd_format.is_nrrd(path):
        fields = nrrd_format.read_header(path)
        check_size(tuple(fields["sizes"].tolist()), path)
        return nrrd_format.read_nrrd(path, fields)
    kind = _kind(path)
    if kind is None and (first := files_of(path)[0]) != path:  # the voxels of a pair
        return _open(first, stack)
    if kind is None:
        if dicom.is_dicom(path):
            raise MurdError(f"{path} is one DICOM file. Give the folder of its series.")
        raise MurdError(
            f"{path} is not a readable NIfTI, Analyze, MGH, NRRD, MINC, AFNI or PAR/REC image. Check or convert it."
        )
    if kind in (nib.Minc1Image, nib.Minc2Image):
        return _open_minc(kind, path, stack)
    voxel_file = _voxel_file(path) if "header" in dict(kind.files_types) else path
    stream = stack.enter_context(open_unpacked(voxel_file))
    stack.push(lambda failed, *_: None if failed else _check_sum(stream, path))
    if kind is nib.MGHImage:  # nibabel seeks to this format's footer, so the size is checked first
        with open_unpacked(path) as start:
            check_size(tuple(np.frombuffer(start.read(20), ">i4")[1:].tolist()), path)
    holders = {"image": FileHolder(fileobj=stream)}
    if issubclass(kind, nib.AnalyzeImage):
        header = _mended_header(kind, path)
        if voxel_file == path:
            holders["image"] = FileHolder(fileobj=_WithHeader(header, stream))
        else:
            holders["header"] = FileHolder(fileobj=io.BytesIO(header))
    elif voxel_file != path:
        holders["header"] = FileHolder(str(path))
    if kind is nib.Spm2AnalyzeImage:
        holders["mat"] = FileHolder(str(path.with_name(f"{image_stem(path)}.mat")))
    image = kind.from_file_map(holders, mmap=False)
    shape = tuple(map(int, image.shape))
    check_size(shape, path)
    offset = getattr(image.dataobj, "offset", 0)
    check_length(voxel_file, offset + math.prod(shape) * image.get_data_dtype().itemsize)
    return image


def _voxel_file(header: Path) -> Path:
    if len(files := files_of(header)) > 1:
        return files[1]
    ending = next((parts[1][0] for parts in _PARTS if header.name.lower().endswith(parts[0])), ".img")
    if header.suffix.isupper():
        ending = ending.upper()
    raise MurdError(f"{header} is only a header, and {image_stem(header)}{ending} is not beside it.")


def _open_minc(kind: Any, path: Path, stack: ExitStack) -> Any:
    if kind is nib.Minc2Image:  # h5py opens the file itself
        holder = FileHolder(str(path))
    else:
        holder = FileHolder(fileobj=stack.enter_context(open_unpacked(path)))
    image = kind.from_file_map({"image": holder})
    check_size(image.shape, path)
    if len(image.shape) > 3:  # time comes first there
        raise MurdError(f"{path} is a 4D MINC series. Convert it to NIfTI.")
    return image


def _mended_header(kind: Any, path: Path) -> bytes:
    """A NIfTI or Analyze header, without its extensions: murd uses none, and their sizes may be false too."""
    with open_unpacked(path) as stream:
        header = kind.header_class(stream.read(kind.header_class.sizeof_hdr), check=False)
    if getattr(header, "is_single", False) and header["vox_offset"] < header.single_vox_offset:
        header["vox_offset"] = header.single_vox_offset  # as nifti1.h prescribes
    return header.binaryblock + bytes(_EXTENSION_FLAG)


class _WithHeader(io.RawIOBase):
    """A stream whose first bytes are replaced."""

    def __init__(self, header: bytes, stream: Any) -> None:
        self._header = header
        self._stream = stream

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._stream.tell()
        count = self._stream.readinto(buffer)
        replaced = self._header[start : start + count]
        buffer[: len(replaced)] = replaced
        return count


def _check_sum(stream: Any, path: Path) -> None:
    """A packed file's checksum lies after the voxels, and is only tested when a read gets there."""
    try:
        stream.read(2**16)
    except Exception as error:  # each compressor has its own exceptions
        raise MurdError(f"{path} is truncated or damaged ({first_line(error)}). Copy or convert it again.") from error


def _kind(path: Path) -> Any:
    """nibabel's class for the file, by its first bytes. None for the voxels of a pair, and for what is no image."""
    with open_unpacked(path) as stream:
        head = stream.read(nib.Nifti1Header.sizeof_hdr)
    lengths = {int.from_bytes(head[:4], order) for order in ("little", "big")}  # type: ignore[arg-type]
    if nib.Nifti2Header.sizeof_hdr in lengths:
        return nib.Nifti2Pair if head[4:7] == b"ni2" else nib.Nifti2Image
    if nib.Nifti1Header.sizeof_hdr in lengths:
        return {b"n+1": nib.Nifti1Image, b"ni1": nib.Nifti1Pair}.get(head[344:347], nib.Spm2AnalyzeImage)
    if path.name.lower().endswith(_VOXEL_SUFFIXES):
        return None
    starts = {
        b"\0\0\0\1": nib.MGHImage,
        b"CDF": nib.Minc1Image,
        b"\x89HDF": nib.Minc2Image,
        b"type": AFNIImage,
        b"# === DATA DESCRIPTION FILE": PARRECImage,
    }
    return next((kind for start, kind in starts.items() if head.lstrip().startswith(start)), None)
