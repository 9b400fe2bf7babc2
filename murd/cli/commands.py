"""The commands. Their docstrings are their help; each imports only what it needs."""

from pathlib import Path

import murd
from murd.errors import check_number


def demo(folder: str = "murd-demo") -> None:
    """Harmonize a bundled brain to every site, offline, and draw the result.

    Args:
        folder: Where the volumes and demo.png go.
    """
    from murd.report.demo import write_demo

    for path in write_demo(Path(folder)):
        print(f"Wrote {path}")


def harmonize(
    scan: str,
    out: str,
    *,
    to: str | None = None,
    reference: str | None = None,
    model: str = "t1w",
    mask: str | None = None,
    save_mask: str | None = None,
    strength: float = 1.0,
    seed: int | None = None,
) -> None:
    """Redraw one scan in the style of a site, or of reference scans.

    Args:
        scan: A whole head or a stripped brain, in any orientation and voxel size.
        out: The result, a .nii or .nii.gz file with the scan's geometry.
        to: One of the model's sites, or a saved style (.json).
        reference: Instead of --to, a scan or a folder of scans from any scanner.
        model: A model's name or folder.
        mask: The scan's brain mask. Without one, it is found.
        save_mask: Also write the brain mask that was used.
        strength: From 0, which only corrects bias and scale, to 1.
        seed: Draw one of the site's styles, instead of using its mean style.
    """
    from murd.imaging.read import list_sources
    from murd.imaging.write import check_outputs, like_scan, write_image
    from murd.store.segmenter import read_corrected

    references = [str(source) for source in list_sources(reference or [])]
    check_outputs([out, save_mask], inputs=[scan, mask, *references])
    check_number("--strength", strength, 0, 1)
    harmonizer = murd.load(model)
    style = harmonizer.style(to, reference=reference, seed=seed)
    corrected = read_corrected(scan, mask)
    write_image(harmonizer._harmonize(corrected, style, strength), out)
    if save_mask:
        write_image(like_scan(corrected.scan, corrected.mask.astype("uint8")), save_mask)
    print(f"Wrote {out}")


def train(
    table: str,
    out_dir: str,
    *,
    config: str = "compact",
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    name: str | None = None,
    split: str | None = None,
    contrast: str | None = None,
) -> None:
    """Train a new model on a table of scans. The same command resumes an interrupted run.

    Args:
        table: A CSV or TSV with the columns path and site.
        out_dir: Receives model/, the checkpoint, losses.csv and sample pictures.
        config: compact, paper, or a JSON file of changed settings.
        steps: The budget in steps.
        minutes: The budget in minutes instead. The default is 15.
        seed: Decides the first weights, the validation scans and every batch.
        name: The model's name. The default is that of OUT_DIR.
        split: The table's rows to use. The default is train, if it has splits.
        contrast: The table's contrast to use, if it has several.
    """
    model = murd.train(
        table, folder=out_dir, config=config, steps=steps, minutes=minutes, seed=seed,
        name=name or Path(out_dir).resolve().name, split=split, contrast=contrast,
    )  # fmt: skip
    print(f"Wrote {Path(out_dir, 'model')}, with the sites {', '.join(model.sites)}. Use it with --model {out_dir}")
