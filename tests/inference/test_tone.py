"""The tone curves of pipeline 2 carry tissues to their new levels, and are harmless whatever they are asked."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from murd.imaging.contrasts import FLAIR, T1W, T2W
from murd.inference.v2.tone import ToneCurve, levels_of

RAMP = np.linspace(0, 10, 1001, dtype=np.float32)[None]
ANY_LEVELS = st.lists(st.floats(-50, 50), min_size=2, max_size=2).map(np.array)


@pytest.mark.parametrize(
    ("contrast", "grey", "new_grey"), [(T1W, 0.86, 0.74), (T1W, 0.7, 0.85), (T2W, 1.25, 1.5), (FLAIR, 1.15, 1.3)]
)
def test_grey_matter_moves_while_zero_and_white_matter_stay(contrast, grey, new_grey):
    curve = ToneCurve.between(levels_of(grey, None, contrast), levels_of(new_grey, None, contrast), contrast)
    zero, moved, white = curve(np.array([[0, grey, 1]]))[0]
    assert zero == 0 and white == pytest.approx(1, abs=1e-3)
    assert moved == pytest.approx(new_grey, abs=0.02)


@given(start=ANY_LEVELS, end=ANY_LEVELS, contrast=st.sampled_from([T1W, T2W, FLAIR]))
def test_any_curve_rises_by_a_limited_slope_and_has_a_way_back(start, end, contrast):
    toned = ToneCurve.between(start, end, contrast)(RAMP)
    slopes = np.diff(toned) / np.diff(RAMP)
    assert slopes.min() > 0.08 and slopes.max() < 12
    np.testing.assert_allclose(ToneCurve.between(end, start, contrast)(toned), RAMP, atol=0.01)


def test_a_scan_in_its_own_tone_is_unchanged():
    levels = levels_of(0.83, 0.3, T1W)
    np.testing.assert_allclose(ToneCurve.between(levels, levels, T1W)(RAMP), RAMP, atol=1e-5)
