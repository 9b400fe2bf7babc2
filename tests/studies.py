"""Tiny studies, for the tests of a study's folder."""

import csv
import functools
import json
import warnings

import nibabel as nib
import numpy as np
import phantoms

import murd

SHAPE = (30, 34, 26)
LABELS = phantoms.tissue_labels(0, SHAPE)
GREY = {"a": 0.66, "b": 0.73, "c": 0.78}  # as a share of white matter, on each simulated scanner
SITE = "philips-3t"


@functools.cache
def scan(person, scanner="a", contrast="T1w"):
    if contrast == "T2w":
        return phantoms.brain(person, (2.4, 2.05 - GREY[scanner], 1), blur=0.85, labels=LABELS)
    return phantoms.brain(person, (0.2, GREY[scanner], 1), labels=LABELS)


def put(path, content):
    """An image, text, or a mapping as JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, nib.Nifti1Image):
        nib.Nifti1Image(content.dataobj, content.affine).to_filename(path)
    else:
        path.write_text(json.dumps(content) if isinstance(content, dict) else content)
    return path


def table(folder, sites, write=True):
    """Person `n` is at the site `sites[n]`, and is scanned on its scanner."""
    lines = ["path,site,subject,age"]
    for person, site in enumerate(sites):
        if write:
            put(folder / f"{person}.nii", scan(person, site))
        lines.append(f"{person}.nii,{site},{person:02},{20 + 17 * person % 50}")
    return put(folder / "scans.csv", "\n".join(lines))


def dataset(root, sites, contrasts=("T1w",)):
    put(root / "dataset_description.json", {"Name": "Tiny", "BIDSVersion": "1.8.0", "Authors": ["A", "B"]})
    rows = [f"sub-{person:02}\t{site}\t{20 + 17 * person % 50}\n" for person, site in enumerate(sites)]
    put(root / "participants.tsv", "participant_id\tsite\tage\n" + "".join(rows))
    for person, site in enumerate(sites):
        for contrast in contrasts:
            put(root / f"sub-{person:02}/anat/sub-{person:02}_{contrast}.nii.gz", scan(person, site, contrast))
    return root


def study(scans, out, **options):
    """The result, and all that the run warned of."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = murd.harmonize_study(scans, out, **{"workers": 1} | options)
    return result, "\n".join(str(one.message) for one in said)


def images(folder):
    return {path.relative_to(folder).as_posix(): phantoms.voxels(nib.load(path)) for path in folder.rglob("*.nii*")}


def are_alike(first, second, tolerance=0.0):
    same_names = first.keys() == second.keys()
    return same_names and all(np.abs(first[name] - second[name]).max() <= tolerance for name in first)


def grey(path):
    return phantoms.grey_to_white(nib.load(path), LABELS)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
