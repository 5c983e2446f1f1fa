import io
import json
import sys
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from hplug_core import InputError
from hplug_core.cli.inspect import inspect
from hplug_core.files import ReadOptions, inspect_load


def run(*arguments):
    runner = CliRunner()
    return runner.invoke(inspect, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def faulty():
    ramp = np.arange(30.0)
    meters = {
        "ok": np.where(np.isin(ramp, [0, 4, 5, 6]), np.nan, ramp - 2),
        "empty": np.nan,
        "dead": 0,
        "flat": 2,
        "stuck": np.minimum(ramp, 10),
        "coarse": np.where(ramp % 2, np.nan, ramp),
    }
    return pd.DataFrame(meters, pd.date_range("2021-01-01", periods=30))


def test_each_meter_gets_its_status_and_gaps(faulty):
    meters = inspect_load(faulty).meters
    assert meters["status"].tolist() == list(meters.index)
    ok = meters.loc["ok"]
    assert ok[["readings", "gaps", "longest_gap", "negative"]].tolist() == [26, 2, 3, 1]
    assert (ok["first"], ok["last"]) == (faulty.index[1], faulty.index[-1])
    assert meters.loc["stuck", "longest_flat"] == 20


def test_the_json_summary_has_the_documented_keys(write, faulty):
    facts = json.loads(run(write(faulty.to_csv()), "--json", "--timezone", "Asia/Tokyo"))
    assert (facts["meters"], facts["step_seconds"]) == (6, 86400)
    assert (facts["readings"], facts["sum"]) == (faulty.count().sum(), faulty.sum().sum())
    assert (facts["first"], facts["dead"]) == ("2021-01-01T00:00:00+09:00", ["dead"])


def test_labels_are_neither_markup_nor_control_codes(write, faulty):
    text = run(write(faulty.rename(columns={"dead": "[/red]\x1b]0;x\x07"}).to_csv()))
    assert r'1 meter (always zero): "[/red]\x1b]0;x\x07"' in text
    assert "\x1b" not in text


def test_labels_survive_an_ascii_console(hplug, write, wide, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert hplug("inspect", write(wide.to_csv()))[0] == 0
    assert rb"Z\xfcrich" in sys.stdout.buffer.getvalue()


def test_every_option_is_a_flag():
    flags = {parameter.name for parameter in inspect.params} - {"files", "as_json"}
    assert flags == set(attrs.fields_dict(ReadOptions))


def test_a_misspelt_option_gets_a_suggestion(faulty):
    with pytest.raises(InputError, match='Did you mean "timezone"'):
        inspect_load(faulty, time_zone="UTC")


EXPORTS = Path(__file__).parents[2] / "data" / "exports"
CASES = json.loads((EXPORTS / "expected.json").read_text(encoding="utf-8"))
VALUES = ("meters", "step_seconds", "readings", "sum", "first", "last")


@pytest.mark.parametrize("name", CASES)
def test_the_layouts_of_real_exports_give_the_right_values(name):
    case = CASES[name]
    facts = json.loads(run(EXPORTS / name, "--json", *case["options"]))
    assert {key: facts[key] for key in VALUES} == pytest.approx({k: case[k] for k in VALUES})
    assert not [notice for notice in facts["notices"] if "once" in notice or "though" in notice]


@pytest.mark.parametrize("name", [name for name in CASES if "unsettled" in CASES[name]])
def test_what_needs_an_option_is_never_read_in_silence(name):
    case = CASES[name]["unsettled"]
    try:
        said = " ".join(json.loads(run(EXPORTS / name, "--json", *case["options"]))["notices"])
    except InputError as error:
        said = str(error)
    assert case["names"] in said.replace(name, "")


def test_published_exports_give_their_known_values(shared):
    exports = json.loads((shared / "exports" / "expected.json").read_text())
    assert exports
    for name, expected in exports.items():
        facts = json.loads(run(shared / "exports" / name, "--json", *expected.pop("options")))
        expected["sum"] = pytest.approx(expected["sum"], rel=1e-9)
        assert {key: facts[key] for key in expected} == expected, name
