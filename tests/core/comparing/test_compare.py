"""Comparing variants of a study, and the cache of base forecasts that they share."""

import gc
import importlib
import re
import sys

import attrs
import pandas as pd
import pytest

import hplug_core
from core.report.cases import Page, simulated_load, simulated_weather, study_of
from hplug_core import Backtest, InputError, Study, compare
from hplug_core.cli import main
from hplug_core.comparing.variants import parse_vary
from hplug_core.engine.generators import fitting
from hplug_core.report import wording
from hplug_core.study.sources import Sources

LOAD = simulated_load(4)
GROUPS = {"area": ["a", "b"], "kind": ["x", "x", "x", "y"]}
NODES = 3
RULES = {"aggregator.use": ["none", "ridge"]}
STUDY = """
data = { load = "load.parquet", meters = "meters.csv", weather = "weather.parquet" }
periods = { train = [2021-01-01, 2021-01-21], evaluate = [2021-01-25, 2021-02-11] }
segmentation = [{ use = "qualitative", by = ["area"] }]
features = [{ use = "seasonal-naive" }]
aggregator = { use = "ridge", penalty = 1.0 }
"""
PLUGIN = """
class Scaled:
    def variables(self, setting):
        return ["load(lag=7d)", "temperature"]

    def fit(self, x, y):
        return {{}}

    def predict(self, fitted, x):
        return {factor} * x["load(lag=7d)"] + 0.01 * x["temperature"]
"""


@pytest.fixture
def study(tmp_path):
    LOAD.to_parquet(tmp_path / "load.parquet")
    simulated_weather(LOAD).to_parquet(tmp_path / "weather.parquet")
    study_of(LOAD, GROUPS).data.meters.to_csv(tmp_path / "meters.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.fixture
def fits(monkeypatch):
    """The nodes' models that were fitted, and not found in a cache."""
    tasks, run_node = [], fitting.run_node
    monkeypatch.setattr(fitting, "run_node", lambda task: tasks.append(task) or run_node(task))
    return tasks


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a generator's module, as a new process would find it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(factor):
        (tmp_path / "scaled_plugin.py").write_text(PLUGIN.format(factor=factor))
        sys.modules.pop("scaled_plugin", None)
        importlib.invalidate_caches()

    yield write
    sys.modules.pop("scaled_plugin", None)


def assert_scores_equal(comparison, variant, result):
    own = comparison.scores[comparison.scores["variant"] == variant].reset_index(drop=True)
    pd.testing.assert_frame_equal(own[result.scores.columns], result.scores, check_exact=True)


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["compare", *map(str, arguments)])
    return stopped.value.code


def test_each_variant_scores_exactly_as_its_backtest(study):
    comparison = compare(study, {"features.use": ["ar"], "method.scheme": ["delayed", "per-slot"]})
    for scheme in ("delayed", "per-slot"):
        overrides = {"features.use": "ar", "method.scheme": scheme}
        result = hplug_core.backtest(Study.from_file(study, overrides))
        assert_scores_equal(comparison, f"ar / scheme={scheme}", result)
    first, second = comparison.table.query("level == 'all'").to_dict("records")
    tests = result.significance.set_index(["strategy", "level"])
    assert second["p_value"] == tests.loc[("forecast", "all"), "p_value"]
    assert second["gain_on_first"] == pytest.approx(1 - second["forecast"] / first["forecast"])
    assert comparison.comparable_levels == ["all", "total", "leaves"]


def test_files_are_read_once_and_models_fitted_once(fits, monkeypatch):
    reads, read = [], Sources.read
    monkeypatch.setattr(Sources, "read", lambda data: reads.append(data) or read(data))
    vary = RULES | {"reconciler.use": ["projection", "bottom-up"]}
    assert len(compare(study_of(LOAD, {"area": GROUPS["area"]}), vary).variants) == 4
    assert (len(reads), len(fits)) == (1, NODES)


def test_no_variants_arrays_outlive_it(study, monkeypatch):
    module, held = importlib.import_module("hplug_core.comparing.grid"), []

    def run_backtest(*arguments, original=module.run_backtest):
        held.append(sum(type(thing) is Backtest for thing in gc.get_objects()))
        return original(*arguments)

    monkeypatch.setattr(module, "run_backtest", run_backtest)
    compare(study, RULES)
    assert held[1] <= held[0]


def test_an_interrupted_comparison_resumes(study, tmp_path, fits, monkeypatch):
    def interrupted(task, original=fitting.run_node):
        if len(fits) == NODES + 1:
            raise KeyboardInterrupt
        return original(task)

    vary, options = {"features.use": ["seasonal-naive", "ar"]}, {"cache": tmp_path / "cache"}
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "run_node", interrupted)
        with pytest.raises(KeyboardInterrupt):
            compare(study, vary, workers=1, **options)
    resumed = compare(study, vary, **options)
    assert len(fits) == 2 * NODES
    pd.testing.assert_frame_equal(resumed.scores, compare(study, vary).scores)


def test_corrupt_entries_alone_are_computed_again(study, tmp_path, fits):
    before = compare(study, RULES, cache=tmp_path / "cache")
    cut, changed, _ = (tmp_path / "cache").iterdir()
    cut.write_bytes(cut.read_bytes()[:101])
    changed.write_bytes(changed.read_bytes()[:-8] + bytes(8))
    after = compare(study, RULES, cache=tmp_path / "cache")
    assert len(fits) == NODES + 2
    pd.testing.assert_frame_equal(after.scores, before.scores)


@pytest.mark.parametrize("change", ["load", "weather", "code", "setting", "delay"])
def test_the_cache_is_never_stale(study, tmp_path, fits, install, change):
    install(1.0)
    own = change in ("load", "weather", "code")
    overrides = {"features.use": "scaled_plugin:Scaled" if own else "ar"}
    overrides["intervals.levels"] = []
    if change == "setting":
        overrides["features.use"] = "seasonal-naive"

    def cached():
        return compare(study, variants={"it": overrides}, cache=tmp_path / "cache")

    before = cached()
    cached()
    assert len(fits) == NODES
    match change:
        case "load":
            edited = LOAD.copy()
            edited.iloc[700, 0] += 1
            edited.to_parquet(tmp_path / "load.parquet")
        case "weather":
            simulated_weather(LOAD, seed=1).to_parquet(tmp_path / "weather.parquet")
        case "code":
            install(1.1)
        case "setting":
            overrides["features.lag"] = "2d"
        case "delay":
            overrides["periods.delay"] = "48h"
    after = cached()
    assert after.table["benchmark"][0] != before.table["benchmark"][0]
    assert_scores_equal(after, "it", hplug_core.backtest(Study.from_file(study, overrides)))


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("aggregator.use", ["ridge", "mlpol"], 'Variant "mlpol".*Did you mean "ml-pol"'),
        ("aggregator.penalti", [1], 'Did you mean "penalty"'),
        ("method.scheme", ["delayed", "perslot"], "per-slot"),
        ("segmentation.by", ["area", "aera"], 'Variant "by=aera"'),
        ("features.lag", ["7d", "1h"], "shorter than the delay"),
        ("periods.evaluate", [["2021-01-25", "2021-01-30"], ["2030-01-01"] * 2], "outside"),
        ("aggregator.use", "ridge", "a list of values"),
        ("aggregator.use", [], "no values"),
    ],
)
def test_a_mistake_in_any_variant_is_found_before_any_model_is_fitted(
    study, fits, key, values, message
):
    with pytest.raises(InputError, match=message):
        compare(study, {key: values})
    assert not fits


def test_naming_a_rule_in_one_variant_does_not_change_its_method():
    study = attrs.evolve(study_of(LOAD), aggregator=None)
    variants = {"default": {}, "named": {"aggregator.use": "none", "method.refit": "7d"}}
    comparison = compare(study, variants=variants)
    default, named = (comparison.studies[name]["method"] for name in variants)
    assert default["features"] == "own-history"
    assert named == default | {"refit": "7d"}
    assert any("[method]" in notice for notice in comparison.notices)


def test_a_parameter_survives_a_change_of_rule_in_any_order(study):
    vary = {"aggregator.forgetting": [0.99], "aggregator.use": ["ridge"]}
    overrides = {"aggregator.penalty": 7.0, "aggregator": "none"}
    (resolved,) = compare(study, vary, overrides=overrides).studies.values()
    assert resolved["aggregator"].items() >= {"forgetting": 0.99, "penalty": 7.0}.items()


def test_variants_scored_on_other_days_are_not_ranked(study):
    days = [["2021-01-25", "2021-02-01"], ["2021-02-02", "2021-02-09"]]
    comparison = compare(study, {"periods.evaluate": days})
    assert comparison.comparable_levels == []
    assert comparison.table["gain_on_first"].isna().all()


def test_the_significance_tests_need_no_statsmodels(study, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels", None)
    compare(study, RULES).write(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert table["gain"].notna().all()
    assert table["p_value"].notna().any()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("boa, ml-pol", ["boa", "ml-pol"]),
        ("[1,2],3,true", [[1, 2], 3, True]),
        ('[{use="nmf",clusters=4}],[]', [[{"use": "nmf", "clusters": 4}], []]),
        ("\"a,]\",'b,c',it's,o'clock", ["a,]", "b,c", "it's", "o'clock"]),
    ],
)
def test_commas_split_values_outside_brackets_and_quotes_only(text, values):
    assert parse_vary([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "Nothing is varied"),
        (["--vary", "aggregator.use"], "KEY=VALUE,VALUE"),
        (["--vary", "seed=1", "--vary", "seed=2"], "varied twice"),
        (["--vary", "segmentation=[{use=nmf}]"], "needs quotes"),
        (["--variants", "absent.toml"], "absent.toml"),
    ],
)
def test_the_command_explains_a_mistake(study, tmp_path, capsys, options, message):
    assert run(study, "--out", tmp_path / "out", *options) == 2
    assert message in capsys.readouterr().err


def test_the_command_sweeps_segmentations_and_compares_only_their_total(study, tmp_path, capsys):
    sweep, out = tmp_path / "sweep.toml", tmp_path / "out"
    sweep.write_text(
        '["=<i>$a_$"]\nperiods.delay = "1d"\n'
        '[kind]\nsegmentation = [{ use = "qualitative", by = ["kind"] }]\n'
    )
    options = ["--vary", "aggregator.use=none,ridge", "--set", "reconciler.use=bottom-up"]
    assert run(study, "--out", out, "--variants", sweep, *options) == 0
    printed, page = capsys.readouterr().out, Page(out / "comparison.html")
    for text in (printed, page.text):
        assert "only the total is comparable" in text
        assert "=<i>$a_$ / ridge" in text
    assert "=<i>$a_$ / ridge" in page.drawn
    table = pd.read_csv(out / "comparison.csv")
    assert table["variant"][0] == "'=<i>$a_$ / none"
    assert table.groupby("level")["group"].max().to_dict() == {"all": 2, "total": 1, "leaves": 2}
    assert table["projection"].equals(table["bottom_up"])
    assert len(list((out / "cache").iterdir())) == 2 * NODES - 1


def test_dropping_the_rule_drops_nothing_else(tmp_path):
    study = attrs.evolve(study_of(LOAD), aggregator=None, method={})
    comparison = compare(study, variants={"whole": {}, "no rule": {"aggregator.use": "none"}})
    assert {key.partition(".")[0] for key in comparison.differences} == {"variant", "aggregator"}
    assert any('"reconciler"' in notice for notice in comparison.notices)
    whole = comparison.studies["whole"]
    assert (whole["reconciler"]["use"], whole["method"]["follow_shifts"]) == ("wls", True)
    alone = attrs.evolve(
        study, aggregator="none", method=whole["method"], reconciler=whole["reconciler"]
    )
    assert_scores_equal(comparison, "no rule", hplug_core.backtest(alone))


def test_a_variant_may_set_a_key_of_the_reconciler_that_is_held():
    study = attrs.evolve(study_of(LOAD), aggregator=None)
    variants = {"whole": {}, "no rule": {"aggregator.use": "none", "reconciler.weights": "auto"}}
    whole, no_rule = compare(study, variants=variants).studies.values()
    assert whole["reconciler"] == no_rule["reconciler"]


def test_frames_that_differ_are_shown_to():
    comparison = compare(study_of(LOAD), variants={"a": {}, "b": {"data.load": 2 * LOAD}})
    assert comparison.differences.to_dict("list") == {
        "variant": ["a", "b"],
        "data.load": ["<DataFrame 1>", "<DataFrame 2>"],
    }


def test_every_output_shows_what_differs_and_says_gains_in_words(study, tmp_path, capsys):
    out = tmp_path / "out"
    assert run(study, "--out", out, "--vary", "aggregator.use=none,ridge") == 0
    differences = pd.read_csv(out / "comparison_differences.csv")
    assert differences["aggregator.use"].tolist() == ["none", "ridge"]
    assert "aggregator.penalty" in differences
    gain = pd.read_csv(out / "comparison.csv")["gain_on_first"][1]
    for text in (capsys.readouterr().out, Page(out / "comparison.html").text):
        assert all(key in text for key in differences.columns[1:])
        assert f"{abs(gain):.1%} {'better' if gain > 0 else 'worse'}" in text
        assert not re.search(r"[-+−][\d.]+%", text)


@pytest.mark.parametrize(
    ("share", "words"), [(0.004, "0.4% better"), (-0.004, "0.4% worse"), (-1e-5, "no change")]
)
def test_a_gain_is_said_in_words(share, words):
    assert wording.gain(share) == words
