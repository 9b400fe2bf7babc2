import bz2
import gzip
import os
import shutil
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest

from murd import MurdError, MurdWarning
from murd.imaging.formats import files_of
from murd.imaging.listing import ListedScan, list_scans
from murd.imaging.read import read_scan
from murd.imaging.write import like_scan, on_other_grid, write_image

DATA = np.random.default_rng(0).integers(1, 900, (12, 14, 10)).astype(np.int16)
AFFINE = nib.affines.from_matvec(np.diag([1.0, 2.0, 3.0]), [-5, 6, 7])
NIFTI = nib.Nifti1Image(DATA, AFFINE).to_bytes()


def saved(kind, name, given=None):
    def write(folder):
        kind(DATA, AFFINE).to_filename(folder / name)
        return folder / (given or name)

    return write


def written(name, content):
    def write(folder):
        (folder / name).write_bytes(content)
        return folder / name

    return write


def as_nrrd(name, space="left-posterior-superior", signs=(-1, -1, 1), **more):
    def write(folder):
        turned = np.diag(signs) @ AFFINE[:3]
        header = {"space": space, "space directions": turned[:, :3].T, "space origin": turned[:, 3], **more}
        nrrd.write(str(folder / name), DATA, header)
        return folder / name

    return write


def element(group, number, kind, value):
    """One DICOM element, explicit and little-endian. Installing pydicom would triple nibabel's import time."""
    if kind == "US":
        value = struct.pack("<H", value)
    elif kind in ("FD", "SS"):
        value = np.array(value, "<f8" if kind == "FD" else "<i2").tobytes()
    elif kind != "OW":
        value = str(value).encode() + (b"\0" if kind == "UI" else b" ") * (len(str(value)) % 2)
    length = struct.pack("<HI", 0, len(value)) if kind == "OW" else struct.pack("<H", len(value))
    return struct.pack("<HH", group, number) + kind.encode() + length + value


def as_dicom(folder, series=1, volume=0, more=()):
    (folder / "séries 1").mkdir(exist_ok=True)
    for index in range(DATA.shape[2]):
        elements = [
            (2, 0x10, "UI", "1.2.840.10008.1.2.1"), (8, 0x18, "UI", f"1.2.{series}.{volume}{index}"),
            (8, 0x60, "CS", "MR"),
            (0x18, 0x50, "DS", 3), (0x20, 0xE, "UI", f"1.2.{series}"), (0x20, 0x11, "IS", series),
            (0x20, 0x13, "IS", volume * DATA.shape[2] + index + 1), (0x20, 0x32, "DS", f"5\\-6\\{7 + 3 * index}"),
            (0x20, 0x37, "DS", "-1\\0\\0\\0\\-1\\0"), (0x28, 2, "US", 1), (0x28, 0x10, "US", 14),
            (0x28, 0x11, "US", 12),
            (0x28, 0x30, "DS", "2\\1"), (0x28, 0x100, "US", 16), (0x28, 0x101, "US", 16), (0x28, 0x103, "US", 1),
            (0x7FE0, 0x10, "OW", DATA[:, :, index].T.astype("<i2").tobytes()),
        ]  # fmt: skip
        content = bytes(128) + b"DICM" + b"".join(element(*parts) for parts in sorted([*elements, *more]))
        (folder / "séries 1" / f"IM{series}{index}{'+' * volume}").write_bytes(content)
    return folder / "séries 1"


def with_overlay(folder):
    plane = [
        (0x6000, 0x10, "US", 14),
        (0x6000, 0x11, "US", 12),
        (0x6000, 0x40, "CS", "G"),
        (0x6000, 0x50, "SS", [1, 1]),
    ]
    bits = [(0x6000, 0x100, "US", 1), (0x6000, 0x102, "US", 0), (0x6000, 0x3000, "OW", b"\x0f" * 22)]
    return as_dicom(folder, more=plane + bits)


def nrrd_in_pieces(field, encoding="raw"):
    def write(folder):
        names = [f"slice {index + 1:02}.raw" for index in range(DATA.shape[2])]
        for index, name in enumerate(names):
            content = DATA[:, :, index].astype("<f4").tobytes("F")
            (folder / name).write_bytes(gzip.compress(content) if encoding == "gzip" else content)
        path = as_nrrd("a.nhdr")(folder)
        kept = [line for line in path.read_text().splitlines() if line and not line.startswith(("data", "enc", "type"))]
        lines = [*kept, "type: float", f"encoding: {encoding}", f"data file: {field}", *names * ("LIST" in field)]
        path.write_text("\n".join(lines) + "\n")
        return path

    return write


def patched(**fields):
    header = nib.Nifti1Header(NIFTI[:348])
    header.set_qform(AFFINE, 1)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + NIFTI[348:]


def dicom_further_down(folder):
    (folder / "patient/study").mkdir(parents=True)
    as_dicom(folder / "patient/study")
    return folder / "patient"


def big_endian():
    return nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=">")).to_bytes()


FORMS = {
    "nifti-2": saved(nib.Nifti2Image, "a.nii.gz"),
    "header of a pair": saved(nib.Nifti1Pair, "a.hdr"),
    "image of a pair": saved(nib.Nifti1Pair, "a.hdr", "a.img"),
    "upper-case pair": saved(nib.Nifti1Pair, "A.HDR", "A.IMG"),
    "packed pair": saved(nib.Nifti2Pair, "a.img.gz"),
    "analyze with a matrix": saved(nib.Spm2AnalyzeImage, "a.img"),
    "mgz": saved(nib.MGHImage, "a.mgz"),
    "nrrd": as_nrrd("a.nrrd"),
    "detached nrrd": as_nrrd("a.nhdr", "RAS", (1, 1, 1)),
    "nrrd in metres": as_nrrd("a.nrrd", "RAS", (0.001,) * 3, **{"space units": ["m"] * 3}),
    "nrrd with a list": nrrd_in_pieces("LIST"),
    "nrrd with a packed list": nrrd_in_pieces("LIST 2", "gzip"),
    "nrrd with a pattern": nrrd_in_pieces(f"slice %02d.raw 1 {DATA.shape[2]} 1"),
    "dicom": as_dicom,
    "dicom with an overlay": with_overlay,
    "dicom that is named as a by-product": lambda folder: as_dicom(folder, more=[(8, 0x103E, "LO", "dti_ADC")]),
    "upper case": written("A.NII.GZ", gzip.compress(NIFTI)),
    "packed but not named so": written("a.nii", gzip.compress(NIFTI)),
    "named but not packed": written("a.nii.gz", NIFTI),
    "bzip2": written("a.nii.bz2", bz2.compress(NIFTI)),
    "nifti named mgz": written("a.mgz", NIFTI),
    "awkward name": written("Zoë, visit 1", NIFTI),
    "a byte after the stream": written("a.nii.gz", gzip.compress(NIFTI) + b"\n"),
    "two bytes after the stream": written("a.nii.gz", gzip.compress(NIFTI) + b"\x1f\x8b"),
    "text after the stream": written("a.nii.gz", gzip.compress(NIFTI) + b"more text" * 99),
    "several streams": written("a.nii.gz", b"".join(map(gzip.compress, (NIFTI[:99], b"", NIFTI[99:])))),
    "voxel offset of 0": written("a.nii", patched(vox_offset=0)),
    "voxel offset of 348": written("a.nii.gz", gzip.compress(patched(vox_offset=348))),
    "sform not a number": written("a.nii", patched(srow_x=np.nan)),
    "sform infinite": written("a.nii", patched(srow_z=np.inf)),
    "qform not a number": written("a.nii", patched(qoffset_x=np.nan)),
    "quaternion too long": written("a.nii", patched(quatern_b=2)),
    "bzip2 nrrd": as_nrrd("a.nrrd", encoding="bzip2"),
    "dicom further down": dicom_further_down,
    "big-endian": written("a.nii", big_endian()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_reads_alike_and_keeps_its_geometry(tmp_path, form):
    scan = read_scan(FORMS[form](tmp_path))
    write_image(like_scan(scan, scan.data), tmp_path / "out.nii")
    for found in (scan, read_scan(tmp_path / "out.nii"), read_scan(on_other_grid(scan, scan.data, np.eye(4)))):
        np.testing.assert_array_equal(found.data, DATA)
        np.testing.assert_allclose(found.affine, AFFINE, atol=1e-4)


def test_a_dicom_folder_is_one_scan_and_must_hold_one_series(tmp_path):
    series = as_dicom(tmp_path)
    assert list_scans(series) == list_scans(tmp_path) == [ListedScan(series)]
    with pytest.raises(MurdError, match="IM10 is one DICOM file"):
        read_scan(series / "IM10")
    with pytest.raises(MurdError, match="séries 1 holds 2 DICOM series"):
        read_scan(as_dicom(tmp_path, series=2))


def test_philips_diffusion_is_one_series_without_its_appended_trace(tmp_path):
    for volume, (b, direction) in enumerate([(0, (0, 0, 0)), *((1000, axis) for axis in np.eye(3)), (1000, (0, 0, 0))]):
        maker = (8, 0x70, "LO", "Philips Medical Systems")
        series = as_dicom(tmp_path, 1, volume, [maker, (0x18, 0x9087, "FD", b), (0x18, 0x9089, "FD", direction)])
    assert read_scan(series, series=True).data.shape == (*DATA.shape, 4)


def test_every_piece_of_an_nrrd_is_an_input_and_a_missing_one_is_named(tmp_path):
    path = nrrd_in_pieces("LIST")(tmp_path)
    assert files_of(path)[1:] == sorted(tmp_path.glob("slice*"))
    (tmp_path / "slice 03.raw").unlink()
    with pytest.raises(MurdError, match="its data file .*slice 03.raw is missing"):
        read_scan(path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_scan_that_is_too_large_for_the_memory_is_refused(tmp_path):
    with (tmp_path / "a.nii").open("wb") as file:
        file.write(claiming(1000, 1000, 800))
        file.truncate(352 + 4 * 800 * 10**6)  # a sparse file
    script = (
        "import resource; from murd.cli.main import main; resource.setrlimit(resource.RLIMIT_DATA, (3 << 30,) * 2); "
        "exit(main(['inspect', 'a.nii']))"
    )
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, env=env)
    assert done.returncode == 2 and "a.nii is too large" in done.stderr and "limit here is 3.0 GiB" in done.stderr


def test_a_containers_limit_counts_and_so_does_memory_that_runs_out(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    for name, text in {"own": "0::/job/step\n", "job/step/memory.max": "max\n", "job/memory.max": f"{2**29}\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("murd.imaging.memory._CGROUPS", tmp_path)
    monkeypatch.setattr("murd.imaging.memory._OWN_CGROUPS", tmp_path / "own")
    if sys.platform == "linux":
        with pytest.raises(MurdError, match="too large.*limit here is 0.5 GiB"):
            read_scan(nib.Nifti1Image(np.broadcast_to(np.uint8(1), (500, 500, 500)), AFFINE))
    monkeypatch.setattr("murd.imaging.read.reordered", lambda *_: np.empty(2**60, np.uint8))
    with pytest.raises(MurdError, match="too large for the memory that is free"):
        read_scan(nib.Nifti1Image(DATA, AFFINE))


def test_half_a_pair_and_an_nrrd_without_orientation_are_named(tmp_path):
    saved(nib.Nifti1Pair, "a.hdr")(tmp_path).with_suffix(".img").unlink()
    with pytest.raises(MurdError, match="a.img is not beside it"):
        read_scan(tmp_path / "a.hdr")
    nrrd.write(str(tmp_path / "a.nrrd"), DATA)
    with pytest.raises(MurdError, match="a.nrrd.*orientation is unknown"):
        read_scan(tmp_path / "a.nrrd")


def test_conflicting_forms_are_announced_and_a_broken_sform_gives_way(tmp_path):
    image = nib.Nifti1Image(DATA, AFFINE)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, 1)
    with pytest.warns(MurdWarning, match="qform and sform .* disagree"):
        np.testing.assert_allclose(read_scan(image).affine, AFFINE)
    image.set_qform(AFFINE, 1)
    content = bytearray(image.to_bytes())
    content[280:328] = bytes(48)  # the sform's rows
    scan = read_scan(written("a.nii", content)(tmp_path))
    np.testing.assert_allclose(read_scan(like_scan(scan, scan.data)).affine, AFFINE)


def claiming(*shape):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    return header.binaryblock + bytes(4)


def nrrd_claiming(*shape):
    fields = f"type: float\ndimension: 3\nsizes: {' '.join(map(str, shape))}\nendian: little\nencoding: gzip"
    return f"NRRD0004\n{fields}\nspace: RAS\nspace directions: (1,0,0) (0,1,0) (0,0,1)\n\n".encode()


NOISE = np.random.default_rng(0).bytes(3_000_000)
FALSE_HEADERS = {
    "plain": lambda: claiming(1200, 1200, 1200),
    "short gzip": lambda: gzip.compress(claiming(1200, 1200, 1200)),
    "3 MB of gzip": lambda: gzip.compress(claiming(900, 900, 900) + NOISE, 1),
    "gzip that unpacks to much": lambda: gzip.compress(claiming(900, 900, 900) + bytes(10**8), 1),
    "bzip2": lambda: bz2.compress(claiming(900, 900, 900)),
    "nrrd with less": lambda: nrrd_claiming(900, 900, 900) + gzip.compress(bytes(10**8), 1),
    "nrrd with more": lambda: nrrd_claiming(9, 9, 9) + gzip.compress(bytes(10**8), 1),
    "mgz": lambda: gzip.compress(struct.pack(">7ih", 1, 900, 900, 900, 1, 3, 0, 0) + NOISE, 1),
}


@pytest.mark.parametrize("form", FALSE_HEADERS)
def test_a_false_header_takes_no_memory(tmp_path, form):
    path = written("a.nii", FALSE_HEADERS[form]())(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(MurdError, match="a.nii is (truncated|damaged).* its header claims"):
            read_scan(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_a_large_image_that_packs_well_is_read(tmp_path):
    data = np.zeros((270, 270, 270), np.float32)
    data[-1, -1, -1] = 7
    write_image(nib.Nifti1Image(data, np.eye(4)), tmp_path / "a.nii.gz")
    assert read_scan(tmp_path / "a.nii.gz").data[-1, -1, -1] == 7


@pytest.mark.parametrize("kind", [nib.AnalyzeImage, nib.Nifti1Pair])
def test_a_file_without_orientation_gives_a_warning_and_an_output_without_one(tmp_path, kind):
    image = kind(DATA, None)
    image.header.set_zooms((1, 2, 3))
    image.to_filename(tmp_path / "a.hdr")
    with pytest.warns(MurdWarning, match="a.hdr records no orientation"):
        scan = read_scan(tmp_path / "a.hdr")
    coarse = read_scan(on_other_grid(scan, scan.data[::2], np.diag([2, 1, 1, 1])))
    for one, voxels, zooms in ((scan, DATA, (1, 2, 3)), (coarse, DATA[1::2], (2, 2, 3))):
        write_image(like_scan(one, one.data), tmp_path / "out.nii")
        output = nib.load(tmp_path / "out.nii")
        assert (output.header["qform_code"], output.header["sform_code"], output.header.get_zooms()) == (0, 0, zooms)
        np.testing.assert_array_equal(output.dataobj, voxels)


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda series: (series / "IM14").unlink(), "Interslice distance varies"),
        (lambda series: (series / "IM14").write_bytes((series / "IM14").read_bytes()[:-99]), "not large enough.*IM14"),
        (lambda series: (series / "IM19").write_bytes((series / "IM19").read_bytes()[:-99]), "not large enough.*IM19"),
    ],
)
def test_what_dcm2niix_says_of_lost_slices_is_passed_on(tmp_path, damage, said):
    damage(series := as_dicom(tmp_path))
    with pytest.raises(MurdError, match=f"séries 1 has missing or damaged slices.*{said}"):
        read_scan(series)


def test_the_data_file_of_an_nhdr_belongs_to_it_whatever_its_name(tmp_path):
    header = as_nrrd("a.nhdr")(tmp_path)
    header.write_text(header.read_text().replace("a.raw.gz", "voxels.bin"))
    with pytest.raises(MurdError, match="voxels.bin is missing"):
        read_scan(header)
    (tmp_path / "a.raw.gz").rename(tmp_path / "voxels.bin")
    assert files_of(header) == [header, tmp_path / "voxels.bin"]
    np.testing.assert_array_equal(read_scan(header).data, DATA)


@pytest.mark.parametrize(
    "names",
    [
        ["tiny.mnc"],
        ["small.mnc"],
        ["scaled+tlrc.HEAD", "scaled+tlrc.BRIK"],
        ["example4d+orig.HEAD", "example4d+orig.BRIK.gz"],
        ["phantom_varscale.PAR", "phantom_varscale.REC"],
    ],
    ids=lambda names: names[0],
)
def test_minc_afni_and_parrec_are_read_as_nibabel_reads_them(tmp_path, names):
    paths = [Path(shutil.copy(Path(nib.__file__).parent / "tests/data" / name, tmp_path)) for name in names]
    (tmp_path / "motion.par").write_text("0 0 0 0 0 0")
    assert list_scans(tmp_path) == [ListedScan(paths[0])]
    expected = nib.load(paths[0])
    for path in paths:
        scan = read_scan(path, series=True)
        output = like_scan(scan, scan.data)
        np.testing.assert_allclose(output.dataobj, expected.get_fdata(), rtol=1e-6)
        np.testing.assert_allclose(output.affine, expected.affine, atol=1e-4)
