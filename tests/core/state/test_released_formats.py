"""States saved by a release open, whole, in every later one."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hplug_core import Forecaster

FOLDER = Path(__file__).parents[2] / "data" / "format-1"


@pytest.mark.parametrize("name", ["default", "paper", "per-slot", "others"])
def test_a_state_of_format_1_opens_and_gives_the_same_forecasts(name):
    forecaster, weather = Forecaster.load(FOLDER / f"{name}.hplug"), FOLDER / "weather.csv"
    before = forecaster.forecast(weather)
    assert forecaster.update(FOLDER / "load.csv", weather).steps == 13
    assert_as_pinned(pd.concat([before, forecaster.forecast(weather)]), FOLDER / f"{name}.csv")


def assert_as_pinned(actual, path):
    expected = pd.read_csv(path)
    assert list(actual) == list(expected)
    assert list(actual["unique_id"]) == list(expected["unique_id"])
    assert list(actual["ds"]) == list(pd.to_datetime(expected["ds"], utc=True))
    np.testing.assert_allclose(actual.iloc[:, 2:], expected.iloc[:, 2:], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "folder", sorted(FOLDER.glob("*/state.hplug")), ids=lambda p: p.parent.name
)
def test_every_kind_of_state_of_format_1_goes_on_to_the_same_forecasts(
    folder, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(FOLDER)
    forecaster, folder = Forecaster.load(folder), folder.parent
    files = {name: folder / f"{name}.csv" for name in ("weather", "forecasts")}
    given = {name: path for name, path in files.items() if path.exists()}
    before = forecaster.forecast(**given)
    assert forecaster.update(folder / "load.csv", **given).steps
    forecaster.save(tmp_path / "again.hplug")
    after = Forecaster.load(tmp_path / "again.hplug").forecast(**given)
    assert_as_pinned(pd.concat([before, after]), folder / "expected.csv")


@pytest.mark.parametrize(
    ("number", "name"),
    [(2, "default"), (2, "members"), (2, "outside"), (3, "default"), (3, "joint")],
)
def test_every_kind_of_later_state_goes_on_to_the_same_forecasts(number, name, tmp_path):
    folder = FOLDER.with_name(f"format-{number}") / name
    kinds = ("weather", "weather_forecasts", "covariates", "forecasts")
    given = {kind: path for kind in kinds if (path := folder / f"{kind}.csv").exists()}
    ahead = given | ({"weather": None} if "weather_forecasts" in given else {})
    forecaster = Forecaster.load(folder / "state.hplug")
    before = forecaster.forecast(**ahead)
    assert forecaster.update(folder / "load.csv", **given).corrected == 1
    forecaster.save(tmp_path / "again.hplug")
    issue = Forecaster.load(tmp_path / "again.hplug").issue(**ahead)
    tables = {"expected": pd.concat([before, issue.forecasts]), "paths": issue.paths}
    for kind, table in (tables | ({} if name == "members" else {"daily": issue.daily})).items():
        actual = pd.read_csv(io.StringIO(table.to_csv(index=False)))
        pd.testing.assert_frame_equal(actual, pd.read_csv(folder / f"{kind}.csv"), rtol=1e-6)
