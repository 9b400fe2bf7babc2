"""Simulated disease in real test scans: does it survive? Tables of the t1w and t2w cards, and of docs/results.md.

python -m evaluation.structural.planted_changes atrophy
python -m evaluation.structural.planted_changes lesions
python -m evaluation.structural.planted_changes confounded
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import murd
from evaluation.shared import SITES, publish_table, scans
from murd import metrics
from murd.harmonizer import pipeline_of
from murd.imaging.read import read_scan
from murd.inference.preprocess import Corrected
from murd.tables.write import write_csv

_HEALTHY_PERCENTILE = 15  # voxels that are darker than this share of the healthy brain count as fluid


def harmonized(model: murd.Harmonizer, corrected: Corrected, data: np.ndarray, **options: str) -> np.ndarray:
    image, mask = (nib.Nifti1Image(v.astype(np.float32), corrected.scan.affine) for v in (data, corrected.mask))
    return read_scan(model.harmonize(image, mask=mask, **options)).data  # type: ignore[arg-type]


def thinned(data: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Every wall of fluid moves 0.4 voxel into the tissue."""
    fluid = np.maximum(np.median(data[metrics.segment(data, mask, spacing) == 2]) - data, 0) * mask
    spread = ndimage.grey_dilation(fluid, footprint=ndimage.generate_binary_structure(3, 1))
    return np.maximum(data - 0.4 * (spread - fluid), 0.01)


def hollowed(data: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The middle 50 ml of the brain turn to fluid."""
    depth = ndimage.distance_transform_edt(mask, spacing)
    cavity = ndimage.gaussian_filter(1.0 * (depth > np.sort(depth[mask])[-int(50_000 / spacing.prod())]), 0.6)
    return data + cavity * (np.percentile(data[mask], 2) - data)


def atrophy() -> None:
    """The gain in fluid: in voxels darker than the darkest 15 % of the healthy brain, after the same method."""
    model = murd.load("t1w")
    gains = dict[str, dict[str, list]]()
    for site, target in zip(SITES, (*SITES[1:], SITES[0]), strict=True):
        row = next(row for row in scans(lambda row: row.split == "test") if row.site == site)
        corrected = pipeline_of(model).inspect(row.path, row.mask)
        healthy = corrected.data
        mask = corrected.mask
        spacing = corrected.scan.spacing
        ill = {"Central cavity": hollowed(healthy, mask, spacing), "Diffuse thinning": thinned(healthy, mask, spacing)}
        ways: dict[str, dict] = {
            "Bias correction only": {"method": "histogram", "strength": 0},
            "Histogram matching": {"method": "histogram"},
            "`t1w`": {},
            "`t1w` with `source`": {"source": site},
        }
        for name, options in ways.items():
            before = harmonized(model, corrected, healthy * mask, to=target, **options)[mask]
            for change, data in ill.items():
                percent = _gain(before, harmonized(model, corrected, data * mask, to=target, **options)[mask])
                gains.setdefault(name, {}).setdefault(change, []).append(
                    percent / 100 * mask.sum() * spacing.prod() / 1000
                )
    rows = [[name, *(", ".join(f"{round(ml)}" for ml in found) for found in by.values())] for name, by in gains.items()]
    publish_table("model_cards/t1w.md", "atrophy", [["Gain in fluid, ml", *ill], *rows], ["t1w"])


def confounded() -> None:
    """Six people with and without thinning, on one scanner under two names. One name has five of the patients."""
    model = pipeline_of("t1w")
    people = scans(lambda row: row.site == "siemens-1.5t" and row.split == "test" and row.session != "2")
    people = sorted(people, key=lambda row: float(row.covariates["age"]))[:6]
    with tempfile.TemporaryDirectory() as scratch:
        rows, masks = list[dict](), []
        for number, row in enumerate(people):
            scan = model.inspect(row.path)
            masks.append(scan.mask)
            versions = {"control": scan.data, "patient": thinned(scan.data, scan.mask, scan.scan.spacing)}
            for (group, data), site in zip(versions.items(), "ab" if number else "ba", strict=True):
                path = Path(scratch, f"{group}-{number}.nii")
                nib.Nifti1Image((data * scan.mask).astype(np.float32), scan.scan.affine).to_filename(path)
                rows.append({"path": path, "site": site, "group": group})
        write_csv(table := Path(scratch, "scans.csv"), rows)
        ways: dict[str, dict] = {
            "Bias correction only": {"to": SITES[1], "method": "histogram", "strength": 0},
            "Each scan alone": {},
            "`--source site`": {"source": "site"},
            "`--keep group`": {"keep": "group"},
        }
        gains = []
        for number, options in enumerate(ways.values()):
            outputs = murd.harmonize_study(table, Path(scratch, f"out-{number}"), workers=1, **options).outputs
            brains = (read_scan(outputs[Path(row["path"])]).data for row in rows)
            gains.append(f"{np.mean([_gain(next(brains)[mask], next(brains)[mask]) for mask in masks]):.1f}")
    publish_table("docs/results.md", "confounded", [["", *ways], ["Fluid gained, % of the brain", *gains]], ["t1w"])


def _gain(healthy: np.ndarray, ill: np.ndarray) -> float:
    return 100 * np.mean(ill < np.percentile(healthy, _HEALTHY_PERCENTILE)) - _HEALTHY_PERCENTILE


def lesions() -> None:
    """Plant bright spots in white matter, and compare their contrast after harmonization with that before."""
    names = ["t2w@2", "t2w"]
    models = [murd.load(name) for name in names]
    rng = np.random.default_rng(0)
    kept = dict[tuple, list]()
    for row in scans(lambda row: row.split == "test", "t2w"):
        corrected = pipeline_of(models[0]).inspect(row.path, row.mask)
        target = next(s for s in models[0].sites if s != row.site)
        data = corrected.data
        spacing = corrected.scan.spacing
        calm = ndimage.gaussian_filter(np.abs(data - 1), 2 / spacing)
        white = np.argwhere((calm < 0.08) & (ndimage.distance_transform_edt(corrected.mask, spacing) > 15))
        healthy = [data, *(harmonized(model, corrected, data, to=target) for model in models)]
        for diameter in (4, 10):
            away = np.ones(data.shape, bool)
            away[tuple(white[rng.choice(len(white), 6)].T)] = False
            spot = ndimage.distance_transform_edt(away, spacing) <= diameter / 2
            ill = data * (1 + 0.6 * ndimage.gaussian_filter(spot * 1.0, 0.5 / spacing))
            after = [ill, *(harmonized(model, corrected, ill, to=target) for model in models)]
            contrasts = [100 * (a[spot].mean() / b[spot].mean() - 1) for a, b in zip(after, healthy, strict=True)]
            kept.setdefault((f"{row.site} → {target}", f"{diameter} mm"), []).append(contrasts)
    rows = [[*key, str(len(found)), *(f"{v:.0f}" for v in np.mean(found, 0))] for key, found in kept.items()]
    header = ["Direction", "Lesion", "Scans", "Contrast planted, %", *(f"After `{name}`" for name in names)]
    publish_table("model_cards/t2w.md", "lesions", [header, *rows], names)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    experiments = {"atrophy": atrophy, "lesions": lesions, "confounded": confounded}
    parser.add_argument("change", choices=experiments)
    experiments[parser.parse_args().change]()
