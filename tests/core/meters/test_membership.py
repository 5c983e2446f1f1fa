"""Meters that come and go."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, backtest
from town import at, told

LOAD, WEATHER, METERS = town.load(12), town.weather(), town.meters(12)
THIRD, REST = ["m0", "m3", "m7", "m8"], ["m1", "m2", "m4", "m5", "m6", "m9", "m10", "m11"]


def dated(column, day):
    table = METERS.assign(joined="", left="")
    table.loc[table["meter"].isin(THIRD), column] = day
    return {"meters": table, "active": ["joined", "left"]}


def without(first, last):
    load = LOAD.copy()
    load.loc[first:last, THIRD] = np.nan
    return load


def run(load, data=None, **tables):
    return backtest(town.study({"load": load, "meters": METERS} | (data or {}), **tables))


def test_a_known_departure_is_in_the_forecast_from_its_first_day():
    left, never = run(without("2021-11-01", None), dated("left", "2021-10-31")), run(LOAD[REST])
    assert town.error(left, first="2021-11-01") < 1.5 * town.error(never, first="2021-11-01")
    assert left.wide("y").notna().all(axis=None)


@pytest.mark.parametrize("day", ["2021-09-27", "2021-11-01"], ids=["in training", "online"])
def test_an_arrival_does_not_distort_the_models(day):
    grown = run(without(None, at(day) - pd.Timedelta("1h")), dated("joined", day))
    always = run(LOAD)
    assert town.error(grown, first="2021-11-01") < 1.5 * town.error(always, first="2021-11-01")


def test_a_meter_that_is_still_to_come_needs_no_load_yet():
    data = {"load": LOAD.loc[:"2021-11-01 08:00", REST]} | dated("joined", "2021-11-02")
    total = Forecaster.fit(town.study(data)).forecast(WEATHER).query("unique_id == 'total'")
    total = total.set_index("ds")["forecast"]
    assert total["2021-11-02"].mean() == pytest.approx(
        LOAD.loc["2021-11-02"].sum(axis=1).mean(), 0.1
    )


def test_a_silent_meter_is_retired_and_comes_back(caplog):
    load, cleaning = without("2021-10-28", "2021-11-05"), {"retire": "5d"}
    study = town.study({"load": load, "meters": METERS}, cleaning=cleaning)
    forecaster, result = Forecaster.fit(study, until="2021-10-29"), backtest(study)
    assert forecaster.status().unobserved_nodes["total"] == at("2021-10-28")
    update = forecaster.update(load["2021-10-30":"2021-11-03 08:00"], WEATHER)
    assert told(update.notices, "Retired 4 silent meters")
    assert set(forecaster.status().retired_meters) == set(THIRD)
    caplog.clear()
    table = result.forecasts
    town.assert_same(forecaster.forecast(WEATHER), table[table["issued"] == at("2021-11-03 09:00")])
    assert "Retired 4 silent meters" in caplog.text
    level = result.wide("forecast")["total"].resample("D").mean()
    assert level["2021-11-04"] == pytest.approx(
        LOAD.loc["2021-11-04", REST].sum(axis=1).mean(), 0.1
    )
    assert level["2021-11-10"] == pytest.approx(LOAD.loc["2021-11-10"].sum(axis=1).mean(), 0.1)


def test_an_outage_of_the_whole_feed_retires_nobody():
    load = LOAD.copy()
    load["2021-10-28":"2021-11-05"] = np.nan
    level = run(load, cleaning={"retire": "5d"}).wide("forecast")["total"]["2021-11-06"].mean()
    assert level == pytest.approx(LOAD.loc["2021-11-06"].sum(axis=1).mean(), 0.15)


def tomorrow(forecaster, node="total"):
    table = forecaster.forecast(WEATHER)
    return table[table["unique_id"] == node]["forecast"].iloc[-24:].mean()


def fitted(names, **tables):
    data = {"load": LOAD[names], "meters": METERS[METERS["meter"].isin(names)]}
    return Forecaster.fit(town.study(data, **tables), until="2021-10-31")


def test_a_new_table_adds_and_retires_meters_and_is_safe_to_send_twice(tmp_path):
    stay, day = [*REST[1:], "m7", "m8"], slice("2021-11-01", "2021-11-01 08:00")
    forecaster, table = fitted(REST), METERS[METERS["meter"].isin(stay)]
    update = forecaster.update(LOAD.loc[day, stay], WEATHER, meters=table)
    assert told(update.notices, "Added 2 meters")
    assert told(update.notices, "Retired 1 meter", '"m1"')
    assert not update.unknown_meters + update.absent_meters
    for region, members in table.groupby("region")["meter"]:
        expected = LOAD.loc["2021-11-02", members].sum(axis=1).mean()
        assert tomorrow(forecaster, f"region={region}") == pytest.approx(expected, 0.1)
    forecaster.save(tmp_path / "once")
    with Forecaster.editing(tmp_path / "once") as again:
        again.update(LOAD.loc[day, stay], WEATHER, meters=table)
    town.assert_same(again.forecast(WEATHER), forecaster.forecast(WEATHER), 0)


def test_a_departure_that_is_reported_late_equals_one_that_was_known():
    load, known = without("2021-10-29", None), dated("left", "2021-10-28")
    late = Forecaster.fit(town.study({"load": load} | dated("left", "")), until="2021-10-31")
    late.update(load["2021-11-01":"2021-11-01 08:00"], WEATHER, meters=known["meters"])
    table = run(load, known).forecasts
    town.assert_same(late.forecast(WEATHER), table[table["issued"] == at("2021-11-01 09:00")])


class ByMorning:
    def segment(self, population):
        load = population.load(np.arange(len(population.meters)))
        return [str(own[6::24].mean() > own.mean()) for own in load]


def test_a_newcomer_joins_the_cluster_of_its_shape_once_it_has_one():
    forecaster = fitted(REST, segmentation=ByMorning())
    names, notices = [*REST, "m0", "m3"], []
    table = METERS[METERS["meter"].isin(names)]
    for day in pd.date_range("2021-11-01", "2021-11-08").strftime("%F"):
        notices += forecaster.update(LOAD.loc[day, names], WEATHER, meters=table).notices
    assert told(notices, "Placed 2 new meters")
    meters = forecaster._saved.engine.meters
    home = dict(zip(meters.ids, meters.membership[1:].argmax(axis=0), strict=True))
    assert home["m0"] == home["m2"] != home["m3"] == home["m1"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (METERS.replace({"region": {"south": "west"}}), 'new group, "region=west"'),
        (METERS.drop(columns="region").assign(kind="x"), 'lacks "region"'),
        (METERS[METERS["meter"].isin(THIRD)], "no row for 8 meters with new readings"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        fitted(REST).update(LOAD.loc["2021-11-01"], WEATHER, meters=table)
