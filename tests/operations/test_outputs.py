"""Units, other steps, wide tables, workbooks, the standard output and the plot."""

import io

import attrs
import numpy as np
import openpyxl
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, Study, collect_notices, write_table
from hplug_operations import output_table, plot_issue
from hplug_operations.outputs.labels import wide

METERS = ["=1+1", "007"]
LOAD = town.load(2).set_axis(METERS, axis=1).resample("30min").interpolate()
LOAD = town.between(LOAD, town.at("2021-09-25"), town.at("2021-10-30 09:00"))
QUICK = {"features": "ar", "aggregator": "none", "schedule": town.DAILY}


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    """Its issue runs through the day on which the clocks go back."""
    long = LOAD.rename_axis(columns="meter").stack().rename("Load (MW)").reset_index()
    path = tmp_path_factory.mktemp("outputs") / "state.hplug"
    Forecaster.fit(Study(data={"load": long}, **QUICK)).save(path)
    return path


@pytest.fixture(scope="module")
def issue(state):
    return Forecaster.load(state).preview()


def totals(table):
    return table.groupby("unique_id")["forecast"].sum()


@pytest.mark.parametrize(("unit", "measure", "hours"), [("MW", "energy", 0.5), ("kWh", "sum", 1)])
def test_a_day_sums_to_its_energy(issue, unit, measure, hours):
    daily = output_table(attrs.evolve(issue, unit=unit), "daily")
    day = issue.forecasts[issue.forecasts["ds"] >= town.at("2021-10-31")]
    energy = daily[daily["measure"] == measure]
    assert set(energy["unit"]) == {"MWh" if unit == "MW" else "kWh"}
    np.testing.assert_allclose(totals(energy), totals(day) * hours)
    released = daily[daily["measure"] != "energy"].drop(columns="unit").reset_index(drop=True)
    pd.testing.assert_frame_equal(released, issue.daily)


@pytest.mark.parametrize(("step", "hours"), [("15min", 0.25), ("1h", 1)])
@pytest.mark.parametrize("unit", ["MW", "kWh"])
def test_another_step_keeps_the_energy_and_any_column(issue, unit, step, hours):
    extra = issue.edited(forecasts=lambda table: table.assign(bid=table["forecast"], scenario="x"))
    with collect_notices() as notices:
        table = output_table(attrs.evolve(extra, unit=unit), step=step)
    ratio = 0.5 / hours if unit == "MW" else 1
    np.testing.assert_allclose(totals(table), totals(issue.forecasts) * ratio)
    assert table["ds"].nunique() == 40 / hours
    bounds = ["forecast-lo-90", "forecast-hi-90"] if step == "1h" else []
    assert list(table)[:4] == ["unique_id", "ds", "issued", "cutoff"]
    assert list(table)[4:] == ["forecast", *bounds, "bid", "scenario"]
    assert table["bid"].equals(table["forecast"])
    assert town.told(notices, "forecast-lo-90", "hold only for steps of 30min") == (not bounds)


def test_a_day_of_25_hours_is_one_step_and_a_part_of_a_day_is_none(issue):
    with collect_notices() as notices:
        table = output_table(issue, step="1d")
    assert set(table["ds"]) == {town.at("2021-10-31")}
    np.testing.assert_allclose(totals(table) * 50, totals(issue.daily.query("measure == 'sum'")))
    assert town.told(notices, "Left out 30 steps")


def test_a_coarser_steps_interval_allows_for_errors_that_cancel(issue):
    def widths(table):
        return (
            (table["forecast-hi-90"] - table["forecast-lo-90"]).groupby(table["unique_id"]).mean()
        )

    of_day = widths(output_table(issue, step="1d"))
    assert (
        of_day < 0.95 * widths(issue.forecasts[issue.forecasts["ds"] >= town.at("2021-10-31")])
    ).all()
    np.testing.assert_allclose(of_day * 50, widths(issue.daily.query("measure == 'sum'")), rtol=0.3)


@pytest.mark.parametrize(
    ("unit", "step", "message"),
    [(None, "1h", "data.unit"), ("MW", "45min", "do not fit"), ("MW", "7h", "divide a day")],
)
def test_a_step_that_cannot_be_made_is_refused(issue, unit, step, message):
    with pytest.raises(InputError, match=message):
        output_table(attrs.evolve(issue, unit=unit), step=step)


def test_a_wide_table_has_the_standard_output_to_itself(hplug, state, issue):
    code, out, err = hplug("forecast", state, "--out", "-", "--wide", "--set", "data.unit=GW")
    assert code == 0, err
    table = pd.read_csv(io.StringIO(out))
    assert list(table)[:4] == ["Time", "total (GW)", "007 (GW)", "'=1+1 (GW)"]
    assert "total, low 90% (GW)" in table
    total = issue.forecasts.query("unique_id == 'total'")
    assert list(pd.to_datetime(table["Time"], utc=True)) == list(total["ds"])
    assert list(table["total (GW)"]) == list(total["forecast"].round(3))


def test_a_workbook_has_plain_labels_text_and_both_of_the_repeated_hours(state, issue, tmp_path):
    Forecaster.load(state).issue(out=tmp_path / "f.xlsx", daily=tmp_path / "d.xlsx")
    head, *rows = openpyxl.load_workbook(tmp_path / "f.xlsx").active.rows
    assert [cell.value for cell in head] == [
        *("Node", "Time", "UTC offset", "Issued", "Last reading"),
        *("Forecast (MW)", "Low 90% (MW)", "High 90% (MW)"),
    ]
    assert {(row[0].value, row[0].data_type) for row in rows} == {
        (node, "s") for node in ("total", *METERS)
    }
    times = [pd.Timestamp(f"{row[1].value}{row[2].value}") for row in rows]
    assert times == list(issue.forecasts["ds"])
    assert [row[5].value for row in rows] == list(issue.forecasts["forecast"].round(3))
    assert "MWh" in set(pd.read_excel(tmp_path / "d.xlsx", engine="openpyxl")["Unit"])


def test_any_columns_reach_a_wide_workbook(issue, tmp_path):
    table = issue.forecasts.assign(scenario="=A1", **{"p-above": 0.12345})
    write_table(table, tmp_path / "w.xlsx", wide=True)
    first = pd.read_excel(tmp_path / "w.xlsx", engine="openpyxl").iloc[0]
    assert (first["Scenario"], first["007, chance above limit"]) == ("=A1", 0.123)


def test_a_wide_table_gives_the_unit_once(issue):
    table = issue.forecasts.replace({"unique_id": {"total": "North (MW)"}})
    assert {"North (MW)", "North, low 90% (MW)"} <= set(wide(table, "MW"))


def test_the_plot_shows_the_forecast_and_needs_no_table(hplug, state, issue, tmp_path):
    axes = plot_issue(issue).axes[0]
    total = issue.forecasts.query("unique_id == 'total'")["forecast"]
    assert list(axes.lines[0].get_ydata()) == list(total)
    assert axes.get_ylabel() == "MW"
    code, out, err = hplug("forecast", state, "--plot", tmp_path / "f.png")
    assert (code, "f.png" in out) == (0, True), err
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_an_update_takes_the_same_options(hplug, state, write, tmp_path):
    copy = write(state.read_bytes(), "copy.hplug")
    news = write(LOAD.tail(2).shift(2, freq="30min").to_csv())
    assert "goes with --out" in hplug("update", copy, "--load", news, "--wide")[2]
    code, out, err = hplug("update", copy, "--load", news, "--out", "-", "--wide", "--step", "1h")
    assert code == 0, err
    assert pd.read_csv(io.StringIO(out)).shape == (40, 10)
