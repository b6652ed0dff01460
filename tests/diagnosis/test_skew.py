import numpy as np
import pytest

from diagnosis.readings.skew import ScanSkew

CHANNELS = 8
PER_AMPERE = 50 * np.eye(CHANNELS)


def found(errors_a, step_a):
    skew = ScanSkew([range(CHANNELS)], CHANNELS)
    for current_a in (0, step_a, step_a):
        skew.note_load(current_a)
    return skew, skew.find(PER_AMPERE @ errors_a, PER_AMPERE, np.eye(CHANNELS))


def test_a_split_is_found_beside_a_fault_and_leaves_the_fault():
    split_a = np.array([-2, -2, -2, -1, 0, 0, 0, 0])
    skew, splits = found(split_a + 3 * np.eye(CHANNELS)[6], step_a=2)
    assert splits.is_clear
    assert splits.by_channel_a == pytest.approx(split_a, abs=0.01)
    skew.confirm(splits, 5.0)
    assert skew.out_of_step


@pytest.mark.parametrize(
    ("errors_a", "step_a"),
    [([0, 0, 1, 0, 0, 0, 0, 0], 2), ([1, 0, 0, 0, 0, 0, 0, 0], 2), ([1, 1, 1, 0, 0, 0, 0, 0], 0.1)],
)
def test_one_channel_or_more_than_the_step_is_no_split(errors_a, step_a):
    assert not found(np.array(errors_a), step_a)[1].is_clear
