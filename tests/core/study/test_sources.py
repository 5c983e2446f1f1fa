"""What the readers offer, through whole jobs."""

import json

import attrs
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import world
from hplug_core import (
    Forecaster,
    Hierarchy,
    InputError,
    Registry,
    backtest,
    coherent_oracle,
    hookimpl,
    mix,
    oracle,
    reconcile,
)

LOAD = world.load().interpolate().bfill().round(3)
BY_REGION = {"segmentation": {"use": "qualitative", "by": "region"}, **world.QUICK}
COLUMNS = ["forecast", "forecast-lo-90", "forecast-hi-90"]
LIBRARIES = [pl.from_pandas, lambda frame: pa.Table.from_pandas(frame).to_reader()]


def study(**data):
    return world.study({"load": LOAD, "weather": None} | data, **BY_REGION)


@pytest.fixture(scope="module")
def result():
    return backtest(study())


def registers():
    """One dial turns over just as a day's file ends."""
    levels = LOAD.cumsum().shift(freq="30min")
    levels = pd.concat([0 * LOAD[:1], levels]) + 5000
    levels.iloc[:, 0] += 99_999.99 - levels.loc[world.at("2009-10-23")].iloc[0]
    return levels.round(3) % 100_000


@pytest.mark.parametrize(
    ("until", "resampled"), [("2009-10-21", {}), (None, {"step": "2h", "resample": "sum"})]
)
def test_registers_sent_day_by_day_equal_the_load(tmp_path, result, until, resampled):
    expected = (backtest(study(**resampled)) if resampled else result).forecasts
    levels, path = registers(), tmp_path / "state"
    known = levels if until else levels[: world.at("2009-10-22")]
    Forecaster.fit(study(load=known, cumulative=True, **resampled), until=until).save(path)
    for day in pd.date_range("2009-10-22", "2009-10-25", tz=world.ZONE):
        sent = levels[day : day + pd.DateOffset(days=1)].iloc[1:]
        with Forecaster.editing(path) as forecaster:
            update = forecaster.update(sent)
        assert (update.repeated, update.revised) == (0, 0)
        assert any("1 rollover" in notice for notice in update.notices) == (day.day == 23)
    before = path.read_bytes()
    with Forecaster.editing(path) as forecaster:
        assert forecaster.update(sent).steps == 0
    assert path.read_bytes() == before
    ahead = forecaster.forecast()
    assert ahead["ds"].min() >= world.at("2009-10-25 22:00")
    world.assert_same(ahead, expected[expected["ds"].isin(ahead["ds"])], 1e-8, COLUMNS)


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_feed_whose_step_shortens_goes_on_from_what_was_held(stamps):
    def sent(first, stop, parts):
        rows = LOAD.iloc[first:stop]
        times = pd.date_range(rows.index[0], periods=parts * len(rows), freq=f"{30 // parts}min")
        frame = pd.DataFrame(rows.to_numpy().repeat(parts, 0) / parts, times, rows.columns)
        return frame.shift(int(stamps == "end"), freq=times.freq)

    def outlook(parts):
        forecaster = Forecaster.fit(study(load=sent(0, cut, 1), **keys))
        forecaster.update(sent(cut, cut + 45, parts))
        return forecaster.forecast()

    cut, keys = 36 * 48 + 3, {"step": "2h", "resample": "sum", "stamps": stamps}
    world.assert_same(outlook(2), outlook(1), 1e-10, COLUMNS)


def test_one_file_can_be_both_the_load_and_the_weather(tmp_path):
    weather = world.weather().groupby("timestamp")["temperature"].mean().astype(float).round(2)
    table = LOAD.sum(axis=1).to_frame("load").assign(t2m=weather, price=30.0)
    table.to_parquet(tmp_path / "both.parquet")
    keys = {"meters": None, "value": "load"}
    joint, apart = (
        backtest(world.study(keys | data, segmentation=(), features="gam", aggregator="none"))
        for data in (
            dict.fromkeys(("load", "weather"), tmp_path / "both.parquet"),
            {"load": table[["load"]], "weather": table["t2m"].to_frame("temperature")},
        )
    )
    assert_frame_equal(joint.forecasts, apart.forecasts)


def test_a_segmentation_finds_its_column_in_another_case(result):
    shouted = backtest(study(meters=world.meters().rename(columns=str.upper)))
    assert_frame_equal(shouted.forecasts, result.forecasts)


def test_a_backtests_segments_and_summing_matrix_can_be_given_back(tmp_path):
    names = {meter: f"={meter}" for meter in LOAD}
    meters = world.meters().replace({"meter": names}).assign(region=lambda t: "@" + t["region"])
    data = {"load": LOAD.rename(columns=names), "meters": meters}
    first = backtest(study(**data))
    first.write(tmp_path, report=False)
    again = backtest(study(**data | {"meters": tmp_path / "segments.csv"}))
    assert_frame_equal(again.forecasts, first.forecasts)
    nodes = {"load": first.wide("y"), "meters": None, "weather": None}
    periods = {"train": ["2009-10-20", "2009-11-04"], "evaluate": ["2009-11-06", "2009-11-08"]}
    given = {"segmentation": (), "hierarchy": {"summing": tmp_path / "summing.csv"}}
    assert backtest(world.study(nodes, periods, **given, **world.QUICK)).hierarchy.ids == (
        first.hierarchy.ids
    )


@attrs.frozen
class Wrapped:
    def recognizes(self, start):
        return start.startswith(b"WRAP")

    def read(self, stream):
        return pd.read_parquet(pa.BufferReader(stream.read()[4:]))


def test_jobs_use_the_readers_of_the_registry_that_they_are_given(tmp_path):
    class Plugin:
        @hookimpl
        def hplug_readers(self):
            return {"wrapped": Wrapped}

    registry = Registry()
    registry.register(Plugin())
    for name, part in {"old": LOAD[:"2009-10-21"], "new": LOAD.loc["2009-10-22"]}.items():
        (tmp_path / name).write_bytes(b"WRAP" + part.to_parquet())
    Forecaster.fit(study(load=tmp_path / "old"), registry=registry).save(tmp_path / "state")
    forecaster = Forecaster.load(tmp_path / "state", registry=registry)
    assert forecaster.update(tmp_path / "new").steps == 48


@pytest.mark.parametrize("convert", LIBRARIES, ids=["polars", "arrow"])
class TestOtherLibraries:
    def test_a_study(self, result, convert):
        converted = study(load=convert(LOAD.reset_index()), meters=convert(world.meters()))
        again = backtest(converted)
        assert_frame_equal(again.forecasts, result.forecasts)
        assert json.dumps(again.run, default=str).count("<DataFrame>") == 2
        assert Forecaster.fit(converted, until="2009-10-18").hierarchy.ids == result.hierarchy.ids

    def test_reconcile_and_hierarchies(self, result, convert):
        rows = result.forecasts[["unique_id", "ds", "y", "benchmark"]].astype({"unique_id": str})
        rows, summing = rows.rename(columns={"benchmark": "model"}), result.hierarchy.to_frame()
        ahead = rows[rows["ds"] >= "2009-11-05"].reset_index(drop=True)
        expected = reconcile(ahead, summing, None, rows, aggregator="none")
        actual = reconcile(convert(ahead), convert(summing), None, convert(rows), aggregator="none")
        assert_series_equal(actual["forecast"], expected["forecast"])
        assert Hierarchy.from_summing(convert(summing)).ids == result.hierarchy.ids
        constraints = pd.DataFrame({"total": [-1], "a": [1], "b": [1]})
        assert Hierarchy.from_constraints(convert(constraints)).leaves == 2

    def test_mix_and_the_oracles(self, result, convert):
        base, y = result.wide("benchmark").dropna(), result.wide("y").dropna()
        base, y = base.rename_axis(columns=None), y.rename_axis(columns=None)
        experts, total = convert(base.reset_index()), pl.Series(y["total"].to_numpy())
        expected = oracle(base, y["total"]).weights
        np.testing.assert_allclose(oracle(experts, total).weights, expected)
        mixture = mix(convert(base[:50].reset_index()), total[:50], "ewa")
        mixture = mixture.update(convert(base[50:99].reset_index()), total[50:99])
        expected = mix(base[:99], y["total"][:99], "ewa").forecasts
        np.testing.assert_allclose(mixture.forecasts, expected)
        tables = base.reset_index(), y.reset_index(), result.hierarchy.to_frame()
        expected = coherent_oracle(base, y, tables[2]).weights
        np.testing.assert_allclose(coherent_oracle(*map(convert, tables)).weights, expected)
        with pytest.raises(InputError, match="y has no index"):
            mix(convert(base.reset_index()), total[:5])
