"""A contrast that is neither T1w nor T2w, to show that nothing but its record is needed. Its numbers are made up."""

from dataclasses import replace

from murd.imaging.contrasts import T2W, Standard

FLAIR = replace(
    T2W,
    name="flair",
    suffix="FLAIR",
    order=("csf", "wm", "gm"),
    model=None,
    standard=Standard(
        grey=1.25, fluid=0.2, bend=1.4, cortex=1.25, depths=(0.1, 0.45), fluids=(0.05, 0.35), fluid_share=0.2
    ),
    fluid_knot=0.3,
    cavities=(0.6, 0.9),
)
