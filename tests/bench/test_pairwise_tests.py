"""Significance tests for forecasts made anywhere."""

import numpy as np
import pandas as pd
import pytest

from hplug_bench import pairwise_tests
from hplug_core import InputError, diebold_mariano

TIMES = pd.date_range("2024-01-01", periods=24 * 60, freq="h")
NOISE = np.random.default_rng(0).normal(size=(len(TIMES), 3)) * [1, 1, 1.5]
TABLE = pd.DataFrame(NOISE, TIMES, ["good", "twin", "bad"]).assign(y=0.0)


def by_pair(*arguments, **options):
    return pairwise_tests(*arguments, **options).set_index(["entry", "against"])


def test_only_real_differences_are_significant_after_holms_correction():
    tests = by_pair(TABLE)
    assert tests["significant"].to_dict() == {pair: "bad" in pair for pair in tests.index}
    expected = diebold_mariano(NOISE[:, 2] ** 2, NOISE[:, 0] ** 2, 24)
    assert tests.loc[("good", "bad"), "gain"] == pytest.approx(1 - 1 / 1.5**2, abs=0.05)
    assert tests.loc[("good", "bad"), "p_value"] == pytest.approx(expected.p_value)
    ordered = tests.iloc[::2].sort_values("p_value")
    holm = np.maximum.accumulate(ordered["p_value"] * [3, 2, 1])
    np.testing.assert_allclose(ordered["p_holm"], holm)


def test_a_long_table_in_any_order_sums_the_losses_at_each_time():
    parts = [TABLE.rename_axis("ds").reset_index().assign(unique_id=name) for name in "ab"]
    long = pd.concat(parts).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(by_pair(long), by_pair(TABLE))


def test_a_pair_is_compared_where_both_and_y_are_known():
    gappy = TABLE.assign(bad=TABLE["bad"].iloc[240:]).drop(columns="y")
    found = by_pair(gappy, TABLE["y"].iloc[:-240], loss="absolute")["p_value"]
    for pair, rows in {("good", "bad"): TABLE[240:-240], ("good", "twin"): TABLE[:-240]}.items():
        expected = by_pair(rows, loss=lambda forecast, y: np.abs(forecast - y))["p_value"]
        assert found[pair] == pytest.approx(expected[pair])


def test_the_pinball_loss_favours_the_side_of_its_level():
    table = pd.DataFrame({"high": 1.3, "low": -1.3, "y": NOISE[:, 0]})
    assert by_pair(table, loss="pinball", quantile=0.9).loc[("high", "low"), "gain"] > 0.5


def test_too_short_a_period_has_no_p_value():
    tests = by_pair(TABLE[:72])
    assert tests["p_holm"].isna().all()
    assert not tests["significant"].any()


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (TABLE[["good", "y"]], {}, "two forecasts or more"),
        (TABLE.drop(columns="y"), {}, 'no column "y"'),
        (TABLE.assign(note="x"), {}, '"note" must hold finite numbers'),
        (TABLE.set_axis(TIMES.astype(str)), {}, "to_datetime"),
        (TABLE.drop(columns="y"), {"y": pd.Series([1.0])}, "labelled as the forecasts"),
        (TABLE, {"loss": "squared"}, 'Did you mean "square"'),
        (TABLE, {"block": 0}, "block must be"),
    ],
)
def test_a_mistake_is_named(table, options, words):
    with pytest.raises(InputError, match=words):
        pairwise_tests(table, **options)
