"""The whole method on the real data in ../shared, scored by an independent script."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hplug_core import Registry, Study, backtest, compare

EXAMPLES = Path(__file__).parents[1] / "examples"
SETS = ("cambridge", "gefcom2012", "london", "nem")
NO_INTERVALS = {"intervals.levels": []}


def ratios(shared, recipe, folder):
    score, rows = runpy.run_path(shared / "tools" / "score.py")["score"], []
    for name in SETS:
        result = backtest(shared / "data" / name / f"{recipe}.toml")
        result.write(folder, report=False)
        row = score(shared / "data" / name, folder)
        rows.append(row | {"coverage": result.interval_scores["coverage"].iloc[0]})
    return pd.DataFrame(rows)


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def test_the_papers_recipe_matches_mgcv_and_gains_on_it(shared, tmp_path):
    table = ratios(shared, "paper", tmp_path)
    assert geometric_mean(table["benchmark / mgcv"]) <= 1.03
    assert geometric_mean(table["forecast / benchmark"]) <= 0.94
    assert table["incoherence"].max() < 1e-9


def test_the_default_recipe_beats_mgcv_with_mint_and_its_intervals_cover(shared, tmp_path):
    table = ratios(shared, "default", tmp_path)
    assert geometric_mean(table["forecast / mgcv+MinT"]) <= 0.65
    assert table["forecast / mgcv+MinT"].max() <= 0.90
    assert table["coverage"].between(0.87, 0.93).all()


def test_on_five_weeks_of_swiss_homes_the_default_beats_naive_and_ar(shared):
    study = Study.from_file(shared / "data" / "swiss" / "default.toml", NO_INTERVALS)
    ours = backtest(study).scores.query("level == 'all' and strategy == 'forecast'")["error"].item()
    peers = compare(study, {"features.use": ["seasonal-naive", "ar"], "aggregator.use": ["none"]})
    assert ours < peers.scores.query("level == 'all'")["error"].min()


def test_every_pair_of_generator_and_rule_runs_and_its_projection_helps(shared):
    study = Study.from_file(shared / "data" / "nem" / "paper.toml", NO_INTERVALS)
    generators = ["ar", "gam", {"use": "random-forest", "trees": 10}]
    vary = {"features": generators, "aggregator.use": ["nl-ridge", "ml-pol", "boa"]}
    table = compare(study, vary).table.query("level == 'all'")
    assert table["forecast"].nunique() == 9
    assert (table["forecast"] < table["aggregation"]).all()
    assert (table["projection"] < table["benchmark"]).all()


def test_the_tourism_example_runs_on_nested_geography_crossed_with_purpose(shared):
    study = Study.from_file(EXAMPLES / "tourism.toml", {"features.use": "ar"})
    result = backtest(study)
    assert (result.hierarchy.size, result.hierarchy.leaves) == (555, 304)
    assert result.hierarchy.incoherence(result.wide("forecast").to_numpy()) < 1e-12


@pytest.mark.parametrize("name", sorted(path.name for path in (EXAMPLES / "paper").glob("*.toml")))
def test_the_papers_experiments_are_valid_variants(name, shared):
    study, registry = Study.from_file(shared / "data" / "cambridge" / "paper.toml"), Registry()
    for keys in tomllib.loads((EXAMPLES / "paper" / name).read_text()).values():
        variant = study.with_overrides(keys)
        assert [registry.build("segmenter", spec) for spec in variant.segmentation]
        assert [registry.build("features", spec) for spec in variant.features]
