"""A mistake gets one message that names it, before any long work, and damages nothing."""

import attrs
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import world
from hplug_core import InputError, Study, backtest
from hplug_core.engine.aggregation import memory


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return world.write_study(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.load=absent.parquet", "absent.parquet"),
        ("data.load=3", "[data] load must be a path"),
        ("data.wether=x", '[data] has no key "wether". Did you mean "weather"?'),
        ("period.delay=1d", 'no key "period". Did you mean "periods"?'),
        ("data.timezone=Europe/Lundon", 'Did you mean "Europe/London"?'),
        ("data.country=XX", "not an ISO country code"),
        ("data.subdivision=ENG", 'needs the key "country"'),
        ("aggregator.use=mlpol", 'use = "mlpol" is not installed. Did you mean "ml-pol"?'),
        ("aggregator.penality=1", 'no key "penality". Did you mean "penalty"?'),
        ("aggregator.penalty=-1", "penalty"),
        ("aggregator.penalty=[]", "must give 1 to"),
        ("aggregator.penalty=big", 'penalty must be a number, not "big"'),
        ("segmentation.by=regoin", 'Did you mean "region"?'),
        ("periods.train=[2008-09-14, 2009-10-18]", "outside the load, which runs from 2009-09-14"),
        ("periods.evaluate=[2009-10-22, 2010-01-01]", "outside the load"),
        ("periods.evaluate=[2009-10-18, 2009-11-01]", "overlaps"),
        ("periods.train=[2009-10-18, 2009-09-14]", "before it starts"),
        ("periods.train=[2009-10-14, 2009-10-18]", "the history is too short"),
        ("periods.train=[2009-09-14]", "train must be a list of 2, each a date"),
        ("periods.train=[0209-09-14, 2009-10-18]", "mistyped year"),
        ("periods.delay=24", "delay must be text"),
        ("periods.delay=soon", '"soon" is not a length of time'),
        ("periods.delay=0h", "at least one step"),
        ("periods.delay=1y", "longer than train"),
        ('features.lags=["12h"]', "a lag of 12h is shorter than the delay of 1d"),
        ('features={use="gam", splines=["wind"]}', 'no variable "wind"'),
        ('features={use="gam", linear=["load(lags=2d)"]}', 'Did you mean "lag"?'),
        ('features={use="sklearn", regressor="no.Such"}', "cannot be imported"),
        ("features.3.use=gam", "past the last"),
        ("method.scheme=perslot", 'must be "delayed" or "per-slot"'),
        ("intervals.levels=[0.9]", "write 90, not 0.9"),
        ("cleaning.min_group={region=100}", "drops every meter"),
        ("hierarchy.summing=S.csv", "cannot be used with a given"),
        ("seed=-1", "seed must be at least 0"),
        ("nonsense", "KEY=VALUE"),
    ],
)
def test_a_mistake_gets_one_message_and_spares_earlier_output(
    hplug, study, tmp_path, setting, message
):
    (tmp_path / "scores.csv").write_text("earlier")
    code, out, errors = hplug("backtest", study, "--out", tmp_path, "--set", setting)
    assert (code, out) == (2, "")
    assert errors.count("Error: ") == 1
    assert message in errors
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("scores.csv", "earlier")
    ]


def test_a_message_about_a_table_names_the_study_file(hplug, study, tmp_path):
    errors = hplug("backtest", study, "--out", tmp_path, "--set", "reconciler.use=x")[2]
    assert errors.startswith(f"Error: {study}: [reconciler]")


@attrs.frozen
class NeverReached:
    def segment(self, population):
        raise AssertionError("the long work started")


def early_weather():
    return world.weather().query("timestamp < '2009-11-01 00:00+00:00'")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"data": {"meters": world.meters().iloc[1:]}}, "no row for 1 meter of the load"),
        (
            {"data": {"meters": world.meters().assign(meter=lambda t: t["meter"] + "x")}},
            "spell them",
        ),
        ({"data": {"weather": early_weather()}}, r'weather has no "\w+" for .* 2009-11-01 02:30'),
        ({"features": {"use": "ar", "lags": "1h"}}, "shorter than the delay"),
        ({"features": "gam", "periods": {"train": ["2009-10-12", "2009-10-18"]}}, "too short"),
        ({"periods": {"evaluate": None}}, 'needs the key "evaluate"'),
    ],
)
def test_bad_input_is_found_before_the_segmentation(tables, message):
    with pytest.raises(InputError, match=message):
        backtest(world.study(segmentation=NeverReached(), **tables))


@pytest.mark.parametrize("period", ["train", "evaluate"])
def test_a_period_with_no_observation_is_refused(period):
    load = world.load()
    load.loc[slice(*{"train": world.TRAIN, "evaluate": world.EVALUATE}[period])] = None
    with pytest.raises(InputError, match=f"{period} holds no observation"):
        backtest(world.study({"load": load}, segmentation=[], **world.QUICK))


def test_weather_that_no_model_can_use_is_reported():
    weather = world.weather().rename(columns={"temperature": "probe"})
    result = backtest(world.study({"weather": weather}, features="gam", aggregator="none"))
    assert any('"probe"' in notice and '"temperature"' in notice for notice in result.notices)


def test_weather_under_a_usual_name_and_in_another_unit_gives_the_same_forecasts():
    weather = world.weather().astype({"temperature": float})
    american = weather.assign(temp_f=weather["temperature"] * 1.8 + 32).drop(columns="temperature")
    expected, actual = (
        backtest(world.study({"weather": table}, features="gam", aggregator="none")).forecasts
        for table in (weather, american)
    )
    world.assert_same(actual, expected, 1e-6, ["forecast"])


@pytest.mark.parametrize("setting", ["data.meters=segments.csv", "data.load=*.parquet"])
def test_an_output_never_takes_the_place_of_an_input(hplug, study, setting):
    code, _, errors = hplug("backtest", study, "--out", study.parent, "--set", setting)
    assert (code, "would be taken for the input" in errors) == (2, True)


def test_an_output_folder_that_is_a_file_is_refused(hplug, study):
    code, _, errors = hplug("backtest", study, "--out", study / "out")
    assert (code, "is a file" in errors) == (2, True)


def test_all_nodes_features_that_cannot_fit_are_refused_with_the_alternative(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 50_000)
    with pytest.raises(InputError, match=r'\[method\] features = "per-node"'):
        backtest(world.study(**world.PAPER))
    result = backtest(world.study(**world.QUICK, method={"features": "per-node"}))
    assert result.forecasts["forecast"].notna().all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_file_saved_on_windows_reads_the_same(study, encoding):
    copy = study.with_name("windows.toml")
    copy.write_bytes(study.read_text().replace("\n", "\r\n").encode(encoding))
    assert Study.from_file(copy).periods == Study.from_file(study).periods


def test_broken_toml_is_reported_with_its_line(tmp_path):
    (tmp_path / "study.toml").write_text('[data]\nload = "C:\\data\\load.csv"\n')
    with pytest.raises(InputError, match=r"not valid TOML.*line 2.*Windows paths"):
        Study.from_file(tmp_path / "study.toml")


values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)
KEYS = "data data.load data.where data.step data.country periods periods.train periods.delay seed "
KEYS += "features features.use aggregator.use hierarchy.levels cleaning.min_group intervals.levels"


@given(st.sampled_from(KEYS.split()), values)
def test_any_value_of_any_key_gives_a_study_or_a_clear_error(study, key, value):
    try:
        outcome = Study.from_file(study, {key: value}).name
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith(str(study))


def test_overrides_reach_components_by_position_or_name():
    base = world.study(
        features=["ar", {"use": "gam", "knots": 4}], aggregator={"use": "boa", "radius": 1}
    )
    changed = base.with_overrides(
        {"features.gam.knots": 6, "segmentation.1.clusters": 3, "aggregator.use": "nl-ridge"}
    )
    assert changed.features == ("ar", {"use": "gam", "knots": 6})
    assert changed.segmentation[1] == {"use": "nmf", "clusters": 3}
    assert changed.aggregator == {"use": "nl-ridge"}
    assert base.features[1]["knots"] == 4
    assert isinstance(changed.data.load, pd.DataFrame)
