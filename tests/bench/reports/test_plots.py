import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bench.reports.plots import thinned


@given(st.integers(101, 5000), st.floats(0, 0.999), st.sampled_from([-9.0, 9.0]))
def test_thinning_keeps_a_one_row_spike_beside_missing_readings(rows, where, height):
    values = np.sin(np.arange(rows) / 50)
    values[::7] = np.nan
    values[spike := int(where * rows)] = height
    kept = thinned(values, 100)
    assert spike in kept and len(kept) <= 102
    assert (kept[0], kept[-1]) == (0, rows - 1) and (np.diff(kept) > 0).all()
