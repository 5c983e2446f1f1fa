"""Runs of one value, against counting them step by step."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hplug_core.meters.repeats import Repeats

VALUES = st.sampled_from([0.0, 1.0, np.nan])


@given(
    values=arrays(float, st.tuples(st.just(3), st.integers(1, 20)), elements=VALUES),
    last=arrays(float, 3, elements=VALUES),
    lasted=arrays(np.intp, 3, elements=st.integers(1, 9)),
    begun=st.integers(0, 3),
)
def test_ages_are_those_that_counting_gives(values, last, lasted, begun):
    repeats, ages, age = Repeats.of(values, last, lasted), [], lasted
    for now, before in zip(values.T, [last, *values.T], strict=False):
        ages.append(age := np.where(now == before, age + 1, 1))
    ages, day = np.array(ages).T, (begun + np.arange(values.shape[1])) // 4
    np.testing.assert_array_equal([repeats.ages(row) for row in range(3)], ages)
    np.testing.assert_array_equal(repeats.last_ages(), ages[:, -1])
    by_day = [ages[:, day == number].max(axis=1) for number in np.unique(day)]
    np.testing.assert_array_equal(repeats.oldest(day).T, by_day)
