"""The built-ins pass, and the checks can be reached from Python, pytest and the command line."""

import subprocess
import sys
from pathlib import Path
from unittest import SkipTest

import numpy as np
import pytest

from hplug_aggregators import EWA, OGD, FixedShare, MLPol, Ridge
from hplug_core import InputError, Registry, builtin
from hplug_core.engine.aggregation.none import NoAggregation
from hplug_core.engine.reconciliation import BottomUp
from hplug_core.testing import ConformanceError, check_plugin, conformance_checks
from installing import run_hplug

REGISTRY = Registry()
PARAMETERS = {
    "boosting": {"trees": 5},
    "nmf": {"clusters": 3},
    "qualitative": {"by": ["region", "tariff"]},
    "random": {"clusters": 3},
    "random-forest": {"trees": 5},
    "sklearn": {"regressor": "sklearn.linear_model:Ridge"},
}
VARIANTS = [
    ("gam", {"terms": "rich", "knots": 5, "blend_hours": 0.7, "change": True}),
    ("ewa", {"prior": [1, 2, 3], "radius": 1, "loss": "pinball", "gradient": False}),
    ("ridge", {"forgetting": 0.9, "penalty": [4, 1]}),
    ("projection", {"nonnegative": True}),
    ("wls", {"fixed": ["total"]}),
    ("top-down", {"method": "forecast-proportions"}),
]
SKIPPED = dict.fromkeys(["nem12", "green-button"], ("shapes", "repeatable", "faulty-files"))
SKIPPED["none"] = ("learns",)
SKIPPED["follow-shifts"] = ("learns",)
SKIPPED |= dict.fromkeys(["by-slot", "multi-vaw", "specialists"], ("fast-replay",))


class Late(Ridge):
    """Waits for a thousand rows."""

    def weights(self, state, x):
        return super().weights(state, x) * (state["gram"][:, :1, 0] > 1000 * x[:, :1] ** 2)


class Shapeless(NoAggregation):
    def weights(self, state, x):
        return x[0]


class Both(NoAggregation, BottomUp):
    pass


def verdicts(*arguments, **options):
    return {r.name: (r.status, r.reason) for r in check_plugin(*arguments, **options)}


# A source has no checks, and chronos downloads a model.
CHECKED = [e.name for e in REGISTRY.entries if e.kind != "source" and e.name != "chronos"]


@pytest.mark.parametrize(
    ("name", "parameters"),
    [(name, PARAMETERS.get(name)) for name in CHECKED] + VARIANTS,
)
def test_every_built_in_conforms(name, parameters):
    # The search for a broken bound is slow, and the tests of the rules run it on each.
    checks = conformance_checks(name, parameters, registry=REGISTRY)
    results = [check.run() for check in checks if check.name != "regret-bound"]
    claimed = [result for result in results if "does not claim" not in result.reason]
    others = {result.name: result.status for result in claimed if result.status != "passed"}
    assert others == dict.fromkeys(SKIPPED.get(name, []), "skipped")


def test_a_model_whose_libraries_are_absent_is_skipped_or_refused_with_the_cure(monkeypatch):
    monkeypatch.setattr("hplug_features.chronos.find_spec", lambda _: None)
    checks = conformance_checks(REGISTRY.find("features", "chronos").distribution)
    (result,) = (check.run() for check in checks if check.subject == "features chronos")
    assert (result.status, "needs PyTorch" in result.reason) == ("skipped", True)
    with pytest.raises(InputError, match=r"cannot be checked yet.*needs PyTorch"):
        conformance_checks("chronos")


def test_checking_a_whole_package_downloads_no_model(monkeypatch):
    monkeypatch.setattr("hplug_features.chronos.find_spec", lambda _: True)
    checks = conformance_checks(REGISTRY.find("features", "chronos").distribution)
    (result,) = (check.run() for check in checks if check.subject == "features chronos")
    assert result.status == "skipped"
    assert result.reason.endswith("hplug check-plugin chronos")


def test_a_sequence_generator_gets_its_context_and_the_future_of_what_is_known_ahead():
    seen = []

    class Priced:
        context = 50

        def variables(self, setting):
            return ["price", "temperature(before=0h)"]

        def forecast(self, history, horizon):
            seen.append(history)
            return history.future["price"] * history.load[:, -1:]

    assert {status for status, _ in verdicts(Priced).values()} == {"passed", "skipped"}
    assert list(seen[0].future) == ["price"]
    assert [values.shape for values in seen[0].past.values()] == [(3, 50), (3, 50)]


def test_a_built_in_reader_conforms_on_a_sample():
    sample = Path(__file__).parents[2] / "data" / "exports" / "nem12_two_sites.csv"
    assert set(verdicts("nem12", sample=sample).values()) == {("passed", "")}


@pytest.mark.parametrize(
    "rule",
    [
        Ridge(penalty=1e9),
        Ridge(penalty=1e4, prior=(1, 0, 0)),
        EWA(rate=1e-8, radius=1e-1),
        EWA(rate=1e6, prior=(1000, 1)),
        FixedShare(share=0.99, radius=1),
        MLPol(loss="pinball", quantile=0.99, gradient=False, radius=1),
        OGD(rate=100, radius=4),
        Late(),
    ],
    ids=lambda rule: type(rule).__name__,
)
def test_learning_is_seen_in_slow_regularized_hasty_and_late_rules(rule):
    (check,) = (check for check in conformance_checks(rule) if check.name == "learns")
    assert check.run().status == "passed"


def test_a_convex_rule_that_learns_backwards_fails():
    class Backwards(EWA):
        def learn(self, state, regrets):
            super().learn(state, -regrets)

    (check,) = (
        check for check in conformance_checks(Backwards(radius=1)) if check.name == "learns"
    )
    assert "its error grew" in check.run().reason


def test_a_rule_may_say_that_it_is_not_meant_to_learn():
    class Fixed(Late):
        learns = False

    assert verdicts(Fixed())["learns"] == ("skipped", "it is not meant to learn")


def test_a_generator_is_given_whatever_series_it_asks_for():
    class Priced:
        def variables(self, setting):
            return ["Price", "price(lag=1d, mean=3h)", "wind speed (m/s)(smooth=6h)", "temperature"]

        def fit(self, x, y):
            return {"slopes": np.linalg.lstsq(np.column_stack(list(x.values())), y)[0]}

        def predict(self, fitted, x):
            return np.column_stack(list(x.values())) @ fitted["slopes"]

    class Peeking(Priced):
        def predict(self, fitted, x):
            return x["Price"] - x["Price"].mean()

    assert set(verdicts(Priced).values()) == {("passed", "")}
    assert verdicts(Peeking)["no-look-ahead"][0] == "failed"


def test_a_rule_that_claims_no_bound_is_not_said_to_meet_one():
    status, reason = verdicts("ml-pol", {"radius": 1})["regret-bound"]
    assert (status, reason) == ("skipped", "it claims no bound with these parameters")


def test_without_hypothesis_only_the_regret_bound_is_skipped(monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    results = verdicts("nl-ridge")
    assert results.pop("regret-bound") == (
        "skipped",
        'the search needs hypothesis: run `pip install "./hplug_core[check]"` '
        "in a checkout of hplug",
    )
    assert all(status == "passed" or "not claim" in reason for status, reason in results.values())


WITHOUT_HYPOTHESIS = """
import sys
sys.modules["hypothesis"] = None
from hplug_core import testing
testing.play, testing.check_plugin
for name in "feature_rows", "adversaries", "check_regret_bound":
    try:
        getattr(testing, name)
    except ImportError as error:
        print(error)
"""


def test_without_hypothesis_what_needs_it_names_the_extra():
    command = [sys.executable, "-c", WITHOUT_HYPOTHESIS]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert printed.count('needs hypothesis: run `pip install "./hplug_core[check]"`') == 3


def test_calling_a_check_fails_or_skips_a_test():
    shapes, finite, *_ = conformance_checks(Shapeless)
    with pytest.raises(ConformanceError, match=r"Return \(nodes, features\)"):
        shapes()
    with pytest.raises(SkipTest, match='"shapes" must pass first'):
        finite()


def test_a_check_is_named_for_its_component():
    assert str(conformance_checks("boa")[0]) == "aggregator boa: shapes"


def test_an_instance_is_checked_as_it_is():
    assert verdicts(Ridge(prior=(0.5, 0.5)))["fast-replay"] == ("passed", "")
    with pytest.raises(InputError, match="Pass its class"):
        check_plugin(Ridge(), {"penalty": 2})


def test_a_class_of_two_kinds_needs_one_named():
    with pytest.raises(InputError, match=r'"aggregator", "reconciler"\. Pick one with --kind'):
        check_plugin(Both)
    assert "coherent" in verdicts(Both, kind="reconciler")


def test_a_distribution_has_each_component_checked_or_skipped_with_a_reason():
    import hplug_clustering

    registry = Registry(discover=False)
    registry.register(hplug_clustering, "acme-groups")
    results = check_plugin("acme_groups", {"by": "region"}, registry=registry)
    assert {(result.subject, result.status, result.reason) for result in results} == {
        ("acme_groups", "passed", ""),
        ("segmenter qualitative", "passed", ""),
        ("segmenter nmf", "skipped", "give --set clusters=VALUE"),
        ("segmenter random", "skipped", "give --set clusters=VALUE"),
    }
    with pytest.raises(InputError, match="No component of acme-groups can be checked yet"):
        check_plugin("acme-groups", registry=registry)
    with pytest.raises(InputError, match=r'takes "cluster"\. Did you mean "clusters"'):
        check_plugin("acme-groups", {"cluster": 2}, registry=registry)


def test_a_built_in_that_is_absent_names_its_package():
    registry = Registry(discover=False)
    registry.register(builtin)
    with pytest.raises(InputError, match="comes with hplug-aggregators"):
        check_plugin("boa", registry=registry)


def test_the_command_exits_with_0_and_no_noise_when_all_pass(capsys):
    code, out, errors = run_hplug(capsys, "check-plugin", "nmf", "--set", "clusters=3")
    assert (code, errors) == (0, "")
    assert out.endswith("6 passed, 0 failed, 0 skipped.\n")


def test_the_command_exits_with_1_when_a_check_fails(capsys, tmp_path, monkeypatch):
    (tmp_path / "idle_reconciler.py").write_text(
        "class Idle:\n"
        "    def fit(self, hierarchy, observed, base): return {}\n"
        "    def reconcile(self, fitted, hierarchy, forecasts): return forecasts\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    code, out, _ = run_hplug(capsys, "check-plugin", "idle_reconciler:Idle")
    assert code == 1
    assert "FAILED   coherent: with a crossed hierarchy, a node misses the sum" in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("mlpol", 'Did you mean "ml-pol"?'),
        ("nmf", "give --set clusters=VALUE"),
        ("boa --set radus=1", 'Did you mean "radius"?'),
        ("boa --set radius", "KEY=VALUE"),
        ("boa --kind rule", 'There is no kind "rule"'),
        ("boa --kind segmenter", 'No installed segmenter or plugin is called "boa"'),
        ("boa --sample load.csv", "Name that reader"),
        ("nem12 --sample absent.csv", "absent.csv cannot be opened"),
        ("json:JSONDecoder", "has no method of any protocol"),
        ("threading:Thread", 'is no OnlineAggregator: it lacks "weights", "update"'),
        ("no_such_module:Rule", "cannot be found"),
    ],
)
def test_the_command_exits_with_2_on_a_users_mistake(capsys, arguments, words):
    code, out, errors = run_hplug(capsys, "check-plugin", *arguments.split())
    assert (code, out) == (2, "")
    assert words in errors
