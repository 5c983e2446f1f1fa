import numpy as np
import pandas as pd
import pytest

from hplug_core.time.windows import moving_mean, sliding

VALUES = np.random.default_rng(0).normal(size=(40, 2))
VALUES[25, 0] = np.nan


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("count", [1, 2, 5, 7, 8, 14, 40, 41, 100])
def test_a_moving_mean_is_the_mean_of_the_lags_however_the_rows_are_cut(count, every):
    means = moving_mean(VALUES, count, every)
    lags = [pd.DataFrame(VALUES).shift(n * every) for n in range(count)]
    np.testing.assert_allclose(means, sum(lags) / count, atol=1e-14)
    span = (count - 1) * every
    np.testing.assert_array_equal(moving_mean(VALUES[5:], count, every)[span:], means[5 + span :])


def test_a_window_that_engines_share_cannot_be_written_to():
    joined, window = sliding(VALUES[:39], VALUES[39:])
    np.testing.assert_array_equal(window, VALUES[1:])
    for shared in (joined, window):
        with pytest.raises(ValueError, match="read-only"):
            shared[0] = 0
