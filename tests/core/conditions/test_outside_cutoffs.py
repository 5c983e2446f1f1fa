"""An outside forecast serves only the issues that could have had it."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import InputError, Study, backtest, reconcile
from hplug_core.files import ReadOptions, read_forecasts

TIMES = pd.date_range("2024-01-01", periods=24 * 40, freq="h", name="ds")
LOAD = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (len(TIMES), 2)), TIMES, ["A", "B"])
EXACT = LOAD.assign(total=LOAD.sum(axis=1)).reset_index().melt("ds", None, "unique_id", "model")
HOUR = pd.Timedelta("1h")
MIDNIGHT = EXACT["ds"].dt.normalize()


def run(forecasts, schedule=None, **periods):
    periods |= {"train": ["2024-01-01", "2024-01-28"], "evaluate": ["2024-02-01", "2024-02-07"]}
    data = {"load": LOAD, "forecasts": forecasts}
    result = backtest(Study(data=data, schedule=schedule, periods=periods, aggregator="none"))
    rows = result.forecasts.query("unique_id == 'total' and ds >= '2024-02-01'")
    return rows.assign(is_used=np.isclose(rows["benchmark"], rows["y"])), result.notices


def test_a_cutoff_counts_though_no_row_repeats():
    rows, notices = run(EXACT.assign(cutoff=MIDNIGHT - HOUR), {"issue": "09:00"})
    assert rows["is_used"].equals(rows["ds"].dt.date == rows["issued"].dt.date)
    assert town.told(notices, "were made after an issue")


@pytest.mark.parametrize(("latency", "is_used"), [("0h", True), ("2h", False)])
def test_a_cutoffs_reading_must_have_arrived(latency, is_used):
    forecasts = EXACT.assign(cutoff=MIDNIGHT - 16 * HOUR)
    rows, notices = run(forecasts, {"issue": "09:00", "latency": latency})
    assert set(rows["is_used"][rows["ds"].dt.date > rows["issued"].dt.date]) == {is_used}
    assert town.told(notices, "were made after an issue") != is_used


@pytest.mark.parametrize(("column", "before"), [("cutoff", HOUR), ("issued", 0 * HOUR)])
def test_a_fixed_delay_takes_only_forecasts_made_that_long_before(column, before):
    rows, _ = run(EXACT.assign(**{column: MIDNIGHT - before}), delay="12h")
    assert rows["is_used"].equals(rows["ds"].dt.hour >= 11)


def test_reconcile_gives_no_row_another_nodes_later_forecast():
    summing = pd.DataFrame({"unique_id": ["total", "A", "B"], "A": [1, 1, 0], "B": [1, 0, 1]})
    table = EXACT.assign(y=EXACT["model"])
    history, ahead = table[table["ds"] < TIMES[-24]], table[table["ds"] >= TIMES[-12]]
    ahead = ahead.assign(cutoff=np.where(ahead["unique_id"] == "A", TIMES[-13], TIMES[-25]))

    def early(shift):
        model = ahead["model"] + shift * (ahead["unique_id"] == "A")
        result = reconcile(ahead.assign(model=model), summing, Y_df=history, aggregator="none")
        return result[result["cutoff"] == TIMES[-25]]["forecast"]

    assert early(0).equals(early(100))


def test_only_rows_before_the_first_cutoff_may_lack_one():
    table = EXACT.assign(cutoff=(MIDNIGHT - HOUR).where(MIDNIGHT >= "2024-02-01"))
    read = read_forecasts(table, ReadOptions(), None)
    assert (read["cutoff"][read["ds"] < "2024-02-01"] < TIMES[0]).all()
    table.loc[table.index[-1], "cutoff"] = pd.NaT
    with pytest.raises(InputError, match="Give each its cutoff"):
        read_forecasts(table, ReadOptions(), None)
