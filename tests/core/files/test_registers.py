import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

TIMES = pd.date_range("2021-03-12", periods=97, freq="h", unit="us", name="timestamp")
USE = np.random.default_rng(0).gamma(2, 0.3, 96).round(3) + 0.001


def register(start=54_321.0):
    return np.r_[start, start + USE.cumsum()].round(3)


def table(levels):
    return pd.DataFrame({"a": levels}, TIMES)


def reset(levels, to):
    return np.r_[levels[:40], levels[40:] - levels[40] + to]


def replaced(levels, at, value):
    levels[at] = value
    return levels


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_register_is_announced_until_cumulative_is_set(load, notices, layout):
    frame = table(register()).assign(b=np.r_[USE, 1])
    source = frame if layout == "wide" else frame.reset_index().melt("timestamp", var_name="meter")
    load(source, cumulative=False, layout=layout)
    assert not notices
    load(source, layout=layout)
    assert '"a" hardly ever falls' in notices[0]
    assert "cumulative = true" in notices[0]


@pytest.mark.parametrize("source", [table(register())[:8], table(register() // 5)])
def test_a_short_or_coarse_register_is_announced_too(load, notices, source):
    load(source)
    assert "cumulative = true" in notices[0]


@pytest.mark.parametrize(
    ("levels", "lost", "word"),
    [
        (register(), [], None),
        (register(99_980) % 100_000, [], "1 rollover"),
        (register(980) % 1000, [], "1 rollover"),
        (reset(register(), 0), [39], "1 reset"),
        (reset(register(), 20_000), [39], "1 reset"),
        (reset(register(), 700_000), [39], "1 reset"),
        (replaced(register(), slice(40, 43), np.nan), [39, 40, 41, 42], "1 gap"),
        (replaced(register(), slice(40, 43), 0), [39, 40, 41, 42], "3 readings"),
        (replaced(register(), 40, 999_999), [39, 40], "1 reading"),
        (replaced(register(), 0, 0), [0], "1 reset"),
        (register(0), [], None),
    ],
)
def test_differences_are_right_or_missing_and_never_invented(load, notices, levels, lost, word):
    expected = replaced(USE.copy(), lost, np.nan)
    frame = load(table(levels), cumulative=True)
    assert frame.index.equals(TIMES[:-1])
    np.testing.assert_allclose(frame["a"], expected, atol=1e-9)
    assert [word in notice for notice in notices] == ([True] if word else [])


def test_a_coarser_step_loses_nothing_to_a_gap_inside_it(load):
    levels = replaced(register(), slice(5, 9), np.nan)
    frame = load(table(levels), cumulative=True, step="1d", resample="sum")
    np.testing.assert_allclose(frame["a"], USE.reshape(4, 24).sum(axis=1))


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_register_is_read_at_an_instant_whatever_stamps_says(load, stamps):
    source = table(register())
    assert_frame_equal(load(source, cumulative=True, stamps=stamps), load(source, cumulative=True))
