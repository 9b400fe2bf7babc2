"""Simulated diffusion cohorts, seeded with the FA, MD and fibre directions of real scans."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from murd.dwi import Result, harmonics
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.acquisition.scans import as_signal
from murd.imaging.grid import Regrid, apply_matrices, linear
from murd.tables.write import write_csv

HEADS = ("siemens-prisma/ortho", "philips-dstream/dti", "canon-v6.0/ortho")
# Whoever changes a method tries it on the people of TUNING_SEED. Those of REPORTED_SEED are only for the tables.
TUNING_SEED = 0
REPORTED_SEED = 1
# Travellers are scanned at both sites. Unpaired fits set their source scans against the controls' target scans.
GROUPS = {"traveller": 9, "control": 9, "test": 6}
SHELLS = (1200, 3000)
SHAPE = (39, 48, 33)
VOXEL_MM = 4.0
# Planted in white matter, as relative changes: per decade of age, and for men.
AGE_EFFECT = {"FA": -0.03, "MD": 0.02}
SEX_EFFECT = {"FA": 0.08, "MD": -0.05}
BETWEEN_PEOPLE = 0.015
_FREE_WATER = 3.0  # µm²/ms, as all diffusivities here
_B0_COUNT = 3
_WHITE_B0 = 1150  # the signal of white matter at b = 0, roughly
_RADIUS_MM = 70  # of a brain


@dataclass(frozen=True, kw_only=True)
class Scanner:
    directions: int
    snr: float  # of white matter at b = 0
    blur_mm: float  # the standard deviation of a Gaussian point spread
    gains: tuple[float, float, float] = (1, 1, 1)  # on orders 0, 2, and 4 and above
    regional: tuple[float, float, float] = (0, 0, 0)  # how far each gain swings over the brain
    coils: int = 1  # combined as a root sum of squares, which raises the noise floor
    k_space: float = 1.0  # the share that is sampled along each axis of a slice; a sharp end makes edges ring
    nonlinearity: float = 0.0  # the error of the gradients' strength at the brain's edge
    voxel_mm: float = VOXEL_MM

    @property
    def grid(self) -> Regrid:
        """From the simulation's voxels to the scanner's."""
        return Regrid.covering(SHAPE, np.full(3, VOXEL_MM), self.voxel_mm)

    @property
    def affine(self) -> np.ndarray:
        corner = VOXEL_MM * (self.grid.starts - np.array(SHAPE) / 2)
        return nib.affines.from_matvec(self.voxel_mm * np.eye(3), corner)


TARGET = Scanner(directions=32, snr=55, blur_mm=1.5)
# The first is the effect that linear-rish assumes. The second has no gain at all.
SOURCES = {
    "gain": Scanner(directions=30, snr=45, blur_mm=1.8, gains=(1.08, 0.84, 0.75), regional=(0.05, 0.10, 0.10)),
    "physics": Scanner(directions=30, snr=45, blur_mm=1.8, coils=8, k_space=0.75, nonlinearity=0.04),
}
# As in MUSHAC's task 2a, the target has twice the directions, and voxels about two thirds as wide.
ENHANCEMENT = {
    "source": replace(SOURCES["gain"], voxel_mm=1.5 * VOXEL_MM),
    "target": replace(TARGET, directions=60),
}


def spread_directions(count: int, turn: float = 0.0) -> np.ndarray:
    """A spiral over the upper hemisphere, evened out by repulsion."""
    from dipy.core.sphere import HemiSphere, disperse_charges

    index = np.arange(count) + 0.5
    return disperse_charges(HemiSphere(theta=np.arccos(index / count), phi=2.399963 * index + turn), 300)[0].vertices


def head_maps(name: str) -> np.ndarray:
    """Mask, FA, MD and the fibre's outer product, centred on the simulation's grid."""
    path = Path(os.environ["MURD_DATA"], "dwi", name)
    scan = as_signal(read_diffusion(f"{path}.nii.gz", f"{path}_mask.nii.gz"))
    scan = replace(scan, mask=ndimage.binary_erosion(scan.mask))  # the rim is noise
    fa, md, fibre = scan.tensors
    # A high b gives a low apparent MD; white matter is brought to its usual 0.75.
    md = md * 0.75 / np.median(md[fa > 0.3])
    rows = np.column_stack(
        [np.ones(len(fa)), fa, md, (fibre[:, :, None] * fibre[:, None]).reshape(-1, 9) * fa[:, None]]
    )
    steps = VOXEL_MM / scan.scan.spacing
    offset = np.array(ndimage.center_of_mass(scan.mask)) - steps * (np.array(SHAPE) - 1) / 2
    volumes = np.moveaxis(scan.volume(rows), -1, 0)
    return np.array([ndimage.affine_transform(volume, np.diag(steps), offset, SHAPE, order=1) for volume in volumes])


def tissue_signal(share: np.ndarray, along: np.ndarray, b: float, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Sticks and their surroundings for `share` of the tissue, and two isotropic pools for the rest."""
    b = b / 1000 * scale
    fibres = 0.6 * np.exp(-b * 1.9 * along) + 0.4 * np.exp(-b * (0.9 + 1.2 * along))
    return share * fibres + (1 - share) * (0.4 * np.exp(-b * 0.35) + 0.6 * np.exp(-b * 1.15))


def share_for(fa: np.ndarray) -> np.ndarray:
    """The share of fibres that gives this FA on the first shell."""
    shares = np.linspace(0, 1, 41)[:, None]
    along = np.linspace(0, 1, 50) ** 2
    slope, radial = np.polyfit(along, -np.log(tissue_signal(shares, along, SHELLS[0])).T, 1)
    return np.interp(fa, np.abs(slope) / np.sqrt((slope + radial) ** 2 + 2 * radial**2), shares[:, 0])


class Person:
    def __init__(self, head: np.ndarray, age: float, male: bool, rng: np.random.Generator) -> None:
        grid = np.indices(SHAPE) - (np.array(SHAPE)[:, None, None, None] - 1) / 2
        bend = np.array(
            [ndimage.gaussian_filter(rng.standard_normal(SHAPE), 15 / VOXEL_MM, mode="wrap") for _ in range(3)]
        )
        places = (
            np.indices(SHAPE) + np.tensordot(rng.normal(0, 0.02, (3, 3)), grid, 1) + 2.1 / VOXEL_MM * bend / bend.std()
        )
        cover, *rest = (ndimage.map_coordinates(volume, places, order=1) for volume in head)
        self.mask = cover > 0.6
        fa, md, *outer = (volume[self.mask] / cover[self.mask] for volume in rest)
        self.fibre = np.linalg.eigh(np.transpose(outer).reshape(-1, 3, 3))[1][..., -1]
        self.water = np.clip((md - 0.95) / 0.9, 0, 0.9)
        self.tissues = np.where(self.water > 0.3, 1, np.where(fa > 0.25, 3, 2))
        white = np.clip((fa - 0.15) / 0.1, 0, 1)
        change = {
            k: AGE_EFFECT[k] * (age - 50) / 10 + SEX_EFFECT[k] * (male - 0.5) + rng.normal(0, BETWEEN_PEOPLE)
            for k in AGE_EFFECT
        }
        self.share = share_for(fa * (1 + white * change["FA"]))
        self.scale = np.clip(md, 0.5, 0.95) / 0.76 * (1 + white * change["MD"])
        self.place = grid[:, self.mask] * VOXEL_MM / _RADIUS_MM

    def signal(self, b: float, directions: np.ndarray, nonlinearity: float) -> np.ndarray:
        """Each gradient coil is too strong at one end of its axis and too weak at the other, and fades outwards."""
        strength = 1 + nonlinearity * (self.place - 0.5 * np.sum(self.place**2, 0)).T
        gradients = strength[:, None] * directions
        squares = np.sum(gradients**2, -1)
        along = np.einsum("vdi,vi->vd", gradients, self.fibre) ** 2 / squares
        tissue = tissue_signal(self.share[:, None], along, b, self.scale[:, None] * squares)
        water = self.water[:, None]
        return (1 - water) * tissue + water * np.exp(-b * squares / 1000 * _FREE_WATER)

    def scan(self, scanner: Scanner, directions: np.ndarray, dense: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        x, y, z = self.place
        swings = np.array([np.sin(1.5 * y + 0.5 * z), np.sin(1.5 * z - x), np.cos(2 * x + y)]).T
        gains = (scanner.gains + swings * scanner.regional)[:, np.minimum(harmonics.degrees(8) // 2, 2)]
        shells = [np.ones((len(x), _B0_COUNT))]
        for b in SHELLS:
            coefficients = self.signal(b, dense, scanner.nonlinearity) @ harmonics.fit_matrix(dense, 8)
            shells.append((coefficients * gains) @ harmonics.synthesis_matrix(directions, 8))
        data = np.zeros((*SHAPE, _B0_COUNT + len(SHELLS) * len(directions)), np.float32)
        data[self.mask] = np.hstack(shells) * 1000 * (1 + 1.5 * self.water + 0.3 * (1 - self.share))[:, None]
        data = ndimage.gaussian_filter(data, [scanner.blur_mm / VOXEL_MM] * 3 + [0])
        data = apply_matrices(data, [truncation(size, scanner.k_space) for size in SHAPE[:2]])
        if scanner.voxel_mm != VOXEL_MM:
            data = np.stack([scanner.grid.forward(volume, linear) for volume in np.moveaxis(data, -1, 0)], -1)
        sigma = _WHITE_B0 / scanner.snr
        # All but one of the coils' real and imaginary channels hold only noise.
        others = sigma**2 * rng.chisquare(2 * scanner.coils - 1, data.shape)
        return np.sqrt((data + rng.normal(0, sigma, data.shape)) ** 2 + others).round().astype(np.int16)


def truncation(size: int, share: float) -> np.ndarray:
    """The matrix that keeps the middle `share` of k-space along an axis."""
    kept = np.abs(np.fft.fftfreq(size)) <= share / 2
    return np.fft.ifft(kept[:, None] * np.fft.fft(np.eye(size), axis=0), axis=0).real.astype(np.float32)


def write_cohort(folder: Path, seed: int, scanners: Mapping[str, Scanner]) -> Path:
    """A table of everyone's scans. A site is one of `scanners`, among them `target`, and a split is one of GROUPS."""
    table = folder / "cohort.csv"
    if table.exists():
        return table
    rng = np.random.default_rng(seed)
    heads = list(map(head_maps, HEADS))
    dense = spread_directions(90)
    directions = {site: spread_directions(one.directions, turn=site == "target") for site, one in scanners.items()}
    everywhere = [(site, "1") for site in scanners]
    visits = {"traveller": everywhere, "control": [("target", "1")], "test": [*everywhere, ("target", "2")]}
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for group, count in GROUPS.items():
        for number, age in enumerate(rng.permutation(np.linspace(20, 80, count))):
            name = f"{group}{number}"
            person = Person(heads[number % len(heads)], age, number % 2 == 1, rng)
            labels = np.zeros(SHAPE, np.uint8)
            labels[person.mask] = person.tissues
            tissues = f"{name}_tissues.nii.gz"
            nib.Nifti1Image(labels, TARGET.affine).to_filename(folder / tissues)
            for site, session in visits[group]:
                path = f"{name}_{site}_{session}.nii"
                scanner = scanners[site]
                image = nib.Nifti1Image(person.scan(scanner, directions[site], dense, rng), scanner.affine)
                mask = tissues
                if scanner.voxel_mm != VOXEL_MM:
                    mask = f"{name}_{site}_mask.nii.gz"
                    inside = scanner.grid.forward(person.mask, linear) > 0.5
                    nib.Nifti1Image(inside.astype(np.uint8), scanner.affine).to_filename(folder / mask)
                Result(image, gradient_table(directions[site])).save(folder / path, overwrite=True)
                row = {"path": path, "site": site, "subject": name, "session": session, "split": group}
                rows.append(row | {"mask": mask, "tissues": tissues, "age": round(age), "sex": "FM"[number % 2]})
    write_csv(table, rows)
    return table


def gradient_table(directions: np.ndarray) -> Gradients:
    bvals = np.repeat([0.0, *SHELLS], [_B0_COUNT, *[len(directions)] * len(SHELLS)])
    return Gradients(bvals, np.vstack([np.zeros((_B0_COUNT, 3)), *[directions] * len(SHELLS)]))
