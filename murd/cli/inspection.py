"""`murd inspect`."""

import murd


def inspect(scan: str, out_dir: str | None = None, *, mask: str | None = None, model: str | None = None) -> None:
    """Find a scan's brain, tissues and contrast, and say what would stand in the way of harmonizing it.

    Args:
        scan: A whole head or a stripped brain.
        out_dir: A folder for the brain mask, the tissue labels, a picture and the findings as JSON. Without it, the
            findings are only printed.
        mask: A brain mask of your own, to check against the scan.
        model: The model to check the scan against. The default is the bundled one for the scan's contrast.

    Example:
        murd inspect scan.nii.gz inspection
    """
    import numpy as np

    from murd.imaging.read import read_scan
    from murd.inference.inspection.findings import CONTRASTS

    found = murd.inspect(scan, mask=mask, model=model)
    if np.any(found.mask.dataobj):
        brain = read_scan(found.mask)
        millilitres = np.count_nonzero(brain.data) * brain.spacing.prod() / 1000
        contrast = f"looks {CONTRASTS[found.contrast]}" if found.contrast in CONTRASTS else "is of an unknown contrast"
        print(f"{scan} {contrast}. Its brain mask holds {millilitres:.0f} ml.")
        if not np.any(found.tissues.dataobj):
            print("Its tissues are not labelled, since it is too small for a human brain or does not look like one.")
    for problem in found.problems:
        print(f"Problem: {problem}")
    if not found.problems:
        print(f"No problem was found for the model {found.model}.")
    for path in found.save(out_dir) if out_dir else ():
        print(f"Wrote {path}")
