"""A scan's way in and out: reading, brain mask, bias field, scaling, grids, slices, writing. No TensorFlow."""
