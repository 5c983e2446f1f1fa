"""Each check fails for a component with its fault, says what to mend, and is alone in failing."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from hplug_core import ConvexRule, InputError, replay_plainly
from hplug_core.testing import check_plugin
from hplug_core.testing.checks import SUITES

CALLS = itertools.count()


@dataclass(frozen=True)
class Rule:
    rate: float = 0.1

    def start(self, nodes, features):
        return {"w": np.zeros((nodes, features))}

    def weights(self, state, x):
        return state["w"]

    def update(self, state, x, y):
        state["w"] -= self.rate * ((state["w"] * x).sum(axis=1) - y)[:, None] * x


@dataclass(frozen=True)
class Generator:
    rate: float = 0.1

    def variables(self, setting):
        return ["load(lag=1d)"]

    def fit(self, x, y):
        return {"mean": y.mean()}

    def predict(self, fitted, x):
        return self.rate * lag(x) + fitted["mean"]


@dataclass(frozen=True)
class Sequential:
    rate: float = 0.1

    def variables(self, setting):
        return ["temperature"]

    def forecast(self, history, horizon):
        return history.load[:, -1:] - self.rate * history.future["temperature"]


@dataclass(frozen=True)
class Reconciler:
    rate: float = 0.1

    def fit(self, hierarchy, observed, base):
        return {"mean": np.nanmean(observed)}

    def reconcile(self, fitted, hierarchy, forecasts):
        return hierarchy.bottom_up(forecasts + self.rate * fitted["mean"])


@dataclass(frozen=True)
class Segmenter:
    rate: float = 0.1

    def segment(self, population):
        return [str(mean > self.rate) for mean in means(population)]


@dataclass(frozen=True)
class Metric:
    rate: float = 0.1

    def score(self, outcome):
        return self.rate * np.nanmean(outcome.y - outcome.forecast)


class Reader:
    def recognizes(self, start):
        return start.startswith(b"READINGS")

    def read(self, stream):
        try:
            return parse(stream)
        except ValueError:
            raise InputError("a reading is not a number.") from None


def parse(stream):
    return pd.DataFrame({"y": [float(word) for word in stream.read().split()[1:]]})


def with_offset(self, stream):
    (table := Reader.read(self, stream)).attrs["utc_offset"] = "+10:00"
    return table


KINDS = {
    Rule: "aggregator",
    Generator: "features",
    Sequential: "sequence",
    Reconciler: "reconciler",
}
KINDS |= {Segmenter: "segmenter", Metric: "metric", Reader: "reader"}


def lag(x):
    return x["load(lag=1d)"]


def means(population):
    return population.load(np.arange(len(population.meters))).mean(axis=1)


def updating(change):
    """An update that is sound but for the `change` of its x and y."""
    return lambda self, state, x, y: Rule.update(self, state, *change(state, x, y))


def keeping_on_self(self, *given):
    vars(self)["held"] = super(type(self), self).fit(*given)
    return {}


def starting_on_self(self, nodes, features):
    vars(self)["held"] = Rule.start(self, nodes, features)
    return {}


def keeping_a_row(self, state, x, y):
    Rule.update(self, state, x, y)
    state["last"] = x if "last" not in state else np.add(state["last"], 1, out=state["last"])


def starting_with_a_view(self, nodes, features):
    weights = np.zeros((nodes, features))
    return {"w": weights, "view": weights[:]}


def forecasting_first(self, state, x, y, ahead):
    first = (self.weights(state, ahead[0]) * ahead[0]).sum(axis=1)
    return np.vstack([first, replay_plainly(self, state, x, y, np.roll(ahead, -1, 0))[:-1]])


def wrong_when_long(self, state, x, y, ahead):
    return replay_plainly(self, state, x, y, ahead) * (1 + (len(y) > 240))


def taking_gaps(replay):
    replay.takes_gaps = True
    return replay


def counting_steps(self, state, x, y):
    state["steps"] = state.get("steps", np.zeros(1)) + 1
    Rule(self.rate / np.sqrt(state["steps"])).update(state, x, y)


def forgetting(self, state, x, y):
    state["w"] *= 0.99
    Rule.update(self, state, x, y)


def forgetting_unless_all_rest(self, state, x, y):
    """Each node fades whenever any has features, which is always, until there are gaps."""
    if x.any():
        forgetting(self, state, x, y)


def leaving_rows_out(self, state, x, y, ahead):
    """Where one node has a gap, none learns."""
    return replay_plainly(self, state, x, y + 0 * y.sum(axis=1, keepdims=True), ahead)


NODES_LAST = {
    "start": lambda _, nodes, features: {"w": np.zeros((features, nodes))},
    "weights": lambda _, state, x: state["w"].T,
    "update": lambda self, state, x, y: Rule.update(self, {"w": state["w"].T}, x, y),
}
NODES_ROLLED = {
    "weights": lambda _, state, x: np.roll(state["w"], 1, axis=0),
    "update": lambda self, state, x, y: Rule.update(self, state, np.roll(x, -1, 0), np.roll(y, -1)),
}


def renaming(self, rate=0.1, speed=1.0):
    vars(self).update(rate=rate, _speed=speed)


def halving(self, rate=0.1):
    vars(self).update(rate=rate / 2)


def mistyped(self, rate: int = 0.1):
    vars(self).update(rate=rate)


def fault(base, check, words, **members):
    cls = type("Faulty", (base,), members)
    return pytest.param(cls, check, words, id=f"{KINDS[base]}-{check}-{words[:20]}")


# fmt: off
FAULTS = [
    fault(Rule, "shapes", "Return (nodes, features)", weights=lambda _, state, x: state["w"].T),
    fault(Rule, "shapes", "returned list", weights=lambda _, state, x: state["w"].tolist()),
    fault(Rule, "shapes", "start() returned tuple", start=lambda _, *shape: shape),
    fault(Rule, "shapes", 'state["steps"] is int', start=lambda _, *shape: {"steps": 0}),
    fault(Rule, "shapes", "Change the state in place", update=lambda _, state, x, y: dict(state)),
    fault(Rule, "shapes", "update() raised ValueError", update=lambda _, state, x, y: x + y),
    fault(Rule, "shapes", "with one node", weights=lambda _, state, x: state["w"].squeeze()),
    fault(Rule, "finite", "with inputs that are all zero, the weights hold NaN",
          update=updating(lambda _, x, y: (x / np.abs(x).max(axis=1, keepdims=True), y))),
    fault(Rule, "inputs-untouched", "update() changed its argument y",
          update=updating(lambda _, x, y: (x, np.multiply(y, 0.5, out=y)))),
    fault(Rule, "inputs-untouched", "copy what you keep", update=keeping_a_row),
    fault(Rule, "weights-keep-state", 'weights() changed state["w"]. Move that to update()',
          weights=lambda _, state, x: np.multiply(state["w"], 0.9, out=state["w"])),
    fault(Rule, "repeatable", "default_rng(seed)",
          start=lambda _, *shape: {"w": np.random.default_rng().random(shape)}),
    fault(Rule, "stateless", "nothing on self", start=starting_on_self,
          weights=lambda self, _, x: self.held["w"],
          update=lambda self, _, x, y: Rule.update(self, self.held, x, y)),
    fault(Rule, "independent-nodes", "sum along axis=1 only",
          update=updating(lambda _, x, y: (x, y - y.mean()))),
    fault(Rule, "shared-features", "let x broadcast",
          update=updating(lambda state, x, y: (x, y * len(x) / len(state["w"])))),
    fault(Rule, "shared-features", "shared by the nodes, weights() returned shape (1, 4)",
          weights=lambda _, state, x: state["w"][: len(x)]),
    fault(Rule, "save-and-load", "the state cannot be saved: an array of objects",
          start=lambda _, *shape: {"w": np.zeros(shape), "notes": np.array([None])}),
    fault(Rule, "save-and-load", "a copy of its own", start=starting_with_a_view,
          weights=lambda _, state, x: state["view"]),
    fault(Rule, "parameters", 'no attribute "speed"', __init__=renaming),
    fault(Rule, "parameters", 'changed "rate"', __init__=halving),
    fault(Rule, "parameters", "rate must be a whole number", __init__=mistyped),
    fault(Rule, "save-and-load", "just learned and saved, check_state() raised KeyError",
          check_state=lambda _, state, *shape: state["weights"]),
    fault(Rule, "learns", "its error grew", update=updating(lambda _, x, y: (x, -y))),
    fault(Rule, "learns", "did not follow the target", update=lambda *_: None),
    fault(Rule, "learns", "learns = False",
          update=updating(lambda _, x, y: (x, 0 * y + x[:, 0] / 2))),
    fault(Rule, "fast-replay", "with a long block", replay=wrong_when_long),
    fault(Rule, "fast-replay", "only then forecast from ahead[i]", replay=forecasting_first),
    fault(Rule, "fast-replay", "back into the state",
          replay=lambda self, state, *rows: replay_plainly(self, {"w": state["w"] + 0}, *rows)),
    fault(Rule, "fast-replay", "Return (steps, nodes)", replay=lambda _, state, x, y, ahead: y.T),
    fault(Rule, "takes-gaps", "NaN in y, which takes_gaps says",
          replay=taking_gaps(lambda s, state, x, y, ahead:
                             replay_plainly(s, state, x, np.nan_to_num(y), ahead))),
    fault(Rule, "takes-gaps", "replay() forecasts otherwise", replay=taking_gaps(leaving_rows_out)),
    fault(Rule, "ignores-zero-rows", "counts its steps", ignores_zero_rows=True,
          update=counting_steps),
    fault(Rule, "ignores-zero-rows", "Remove ignores_zero_rows", ignores_zero_rows=True,
          update=forgetting),
    fault(Rule, "ignores-zero-rows", "rows of zeros changed", ignores_zero_rows=True,
          update=forgetting_unless_all_rest),
    fault(Rule, "state-by-node", 'state["w"] has 4 rows for 3 nodes', state_by_node=True,
          **NODES_LAST),
    fault(Rule, "state-by-node", "their weights changed", state_by_node=True, **NODES_ROLLED),
    fault(Rule, "state-by-node", "as state_by_node allows, weights() returned shape (3, 4)",
          state_by_node=True,
          start=lambda _, *shape: {"w": np.zeros((1, *shape))},
          weights=lambda _, state, x: state["w"][0],
          update=lambda self, state, x, y: Rule.update(self, {"w": state["w"][0]}, x, y)),
    fault(Rule, "regret-bound", "Mend the update or the bound", regret_bound=lambda *_: -1.0),
    fault(Rule, "regret-bound", "ZeroDivisionError", regret_bound=lambda *_: 1 / 0),
    fault(Rule, "regret-bound", "joint_regret_bound is -1", joint_regret_bound=lambda *_: -1.0),

    fault(Rule, "optional-methods", '"cross_fit" belongs to another', cross_fit=lambda *_: None),
    fault(Rule, "optional-methods", 'Did you mean "regret_bound"', regret_bounds=lambda *_: None),
    fault(Rule, "optional-methods", 'Did you mean "replay"', replya=lambda *_: None),
    fault(Generator, "optional-methods", 'Did you mean "cross_fit"', crossfit=lambda *_: None),
    fault(Generator, "optional-methods", "pinned() is never called", pinned=lambda self: self),
    fault(Sequential, "optional-methods", "refit() is never called", refit=lambda *_: None),
    fault(Reconciler, "optional-methods", "stale() is never called", stale=lambda *_: None),
    fault(Segmenter, "optional-methods", 'Did you mean "check_saved"',
          checkSaved=classmethod(lambda *_: None)),
    fault(Reader, "optional-methods", "replay() is never called", replay=lambda *_: None),

    fault(Generator, "variables", "shorter than the delay", variables=lambda *_: ["load(lag=1h)"]),
    fault(Generator, "variables", 'Did you mean "weekday"', variables=lambda *_: ["week_day"]),
    fault(Generator, "variables", "in a list", variables=lambda *_: "load(lag=1d)"),
    fault(Generator, "shapes", "Return (steps,)", predict=lambda _, fitted, x: lag(x)[:, None]),
    fault(Generator, "shapes", "fit() returned Faulty", fit=lambda self, x, y: self),
    fault(Generator, "shapes", "refit() returned NoneType", refit=lambda *_: None),
    fault(Generator, "shapes", "must return a pair", cross_fit=lambda _, x, y: y),
    fault(Generator, "finite", "with load that is all zero",
          fit=lambda _, x, y: {"mean": 1 / y.mean()}),
    fault(Generator, "finite", "with constant load",
          fit=lambda _, x, y: {"mean": 1 / (y.std() + (not y.any()))}),
    fault(Generator, "inputs-untouched", "predict() changed its argument x",
          predict=lambda _, fitted, x: np.add(lag(x), 1, out=lag(x))),
    fault(Generator, "inputs-untouched", "Return a new dict",
          refit=lambda _, fitted, x, y: fitted.update(mean=y.mean()) or fitted),
    fault(Generator, "repeatable", "a second time", fit=lambda *_: {"mean": next(CALLS)}),
    fault(Generator, "stateless", "nothing on self", fit=keeping_on_self,
          predict=lambda self, _, x: Generator.predict(self, self.held, x)),
    fault(Generator, "no-look-ahead", "with the later rows left out",
          predict=lambda _, fitted, x: lag(x) - lag(x).mean()),
    fault(Generator, "no-look-ahead", "with the earlier rows left out",
          predict=lambda _, fitted, x: lag(x).cumsum()),
    fault(Generator, "save-and-load", "object is not an array",
          fit=lambda *_: {"mean": 0, "model": object()}),
    fault(Generator, "save-and-load", "check_fitted() raised", check_fitted=lambda _, f: f["sum"]),
    fault(Generator, "save-and-load", "Return None for a usable model", stale=lambda *_: "old"),
    fault(Generator, "parameters", 'changed "rate"', __init__=halving),

    fault(Reconciler, "shapes", "Return (steps, nodes)",
          reconcile=lambda _, fitted, hierarchy, x: x[:, -hierarchy.leaves :]),
    fault(Reconciler, "finite", "with NaN where the training data are unknown",
          fit=lambda _, hierarchy, observed, base: {"mean": observed.mean()}),
    fault(Reconciler, "inputs-untouched", "changed its argument forecasts",
          reconcile=lambda _, fitted, hierarchy, x: hierarchy.bottom_up(np.add(x, 1, out=x))),
    fault(Reconciler, "coherent", "hierarchy.bottom_up()",
          reconcile=lambda _, fitted, hierarchy, x: hierarchy.bottom_up(x) + 1e-5),
    fault(Reconciler, "coherent", "with a side-by-side hierarchy",
          reconcile=lambda _, fitted, h, x: x[:, -h.leaves :] @ abs(h.summing).T),
    fault(Reconciler, "repeatable", "a second time", fit=lambda *_: {"mean": next(CALLS)}),
    fault(Reconciler, "stateless", "nothing on self", fit=keeping_on_self,
          reconcile=lambda self, _, *given: Reconciler.reconcile(self, self.held, *given)),
    fault(Reconciler, "no-look-ahead", "Use that row alone",
          reconcile=lambda _, fitted, hierarchy, x: hierarchy.bottom_up(x - x.mean(axis=0))),
    fault(Reconciler, "save-and-load", "Hierarchy is not an array",
          fit=lambda _, hierarchy, *data: {"mean": 0, "hierarchy": hierarchy}),
    fault(Reconciler, "parameters", 'no attribute "speed"', __init__=renaming),

    fault(Sequential, "variables", "must name its variables", variables=lambda *_: None),
    fault(Sequential, "variables", "context of at least one step", context=0),
    fault(Sequential, "shapes", "Return (nodes, horizon)",
          forecast=lambda *a: Sequential.forecast(*a).T),
    fault(Sequential, "finite", "with load that is all zero",
          forecast=lambda s, h, n: Sequential.forecast(s, h, n) / h.load.std(axis=1)[:, None]),
    fault(Sequential, "finite", "with load that was filled in",
          forecast=lambda s, h, n: Sequential.forecast(s, h, n) / h.observed[:, -1:]),
    fault(Sequential, "finite", "with a history of only a week",
          forecast=lambda _, history, horizon: history.load[:, np.arange(horizon) - 336]),
    fault(Sequential, "inputs-untouched", "its argument history",
          forecast=lambda s, h, n: h.past["temperature"].fill(0) or Sequential.forecast(s, h, n)),
    fault(Sequential, "repeatable", "a second time",
          forecast=lambda *a: Sequential.forecast(*a) + next(CALLS)),
    fault(Sequential, "parameters", 'changed "rate"', __init__=halving),
    fault(Sequential, "pinned", "returned NoneType", pinned=lambda _: None),
    fault(Sequential, "pinned", "changed the forecasts", pinned=lambda self: type(self)(0.5)),

    fault(Segmenter, "shapes", "2 labels for 40 meters", segment=lambda *_: ["a", "b"]),
    fault(Segmenter, "shapes", "returned dict", segment=lambda _, p: dict.fromkeys(p.meters, "a")),
    fault(Segmenter, "finite", "with load that is all zero, segment() gave the label",
          segment=lambda _, p: ["a" if mean else None for mean in means(p)]),
    fault(Segmenter, "inputs-untouched", "population.attributes",
          segment=lambda _, p: p.attributes.pop("region")),
    fault(Segmenter, "repeatable", "different labels",
          segment=lambda _, p: np.random.default_rng().permutation(len(p.meters))),
    fault(Segmenter, "parameters", 'changed "rate"', __init__=halving),

    fault(Metric, "shapes", "returned ndarray", score=lambda _, o: o.y - o.forecast),
    fault(Metric, "shapes", "read-only", score=lambda _, o: np.abs(o.y, out=o.y).sum()),
    fault(Metric, "shapes", "needs_quantiles", score=lambda _, o: o.quantiles[:, :, 0].mean()),
    fault(Metric, "finite", "all zero", score=lambda _, o: np.nanmean(o.forecast / o.y)),
    fault(Metric, "repeatable", "a second time", score=lambda *a: Metric.score(*a) + next(CALLS)),
    fault(Metric, "skips-gaps", "made a score NaN", score=lambda _, o: np.mean(o.y - o.forecast)),
    fault(Metric, "skips-gaps", "unobserved steps", score=lambda _, o: o.forecast.mean()),
    fault(Metric, "sees-forecasts", "the same scores", score=lambda _, o: np.nanmean(o.y)),
    fault(Metric, "parameters", 'changed "rate"', __init__=halving),
    fault(Metric, "optional-methods", "refit", refit=lambda *_: None),

    fault(Reader, "other-files", "with a long CSV table, recognizes() claimed it",
          recognizes=lambda _, start: b" " in start),
    fault(Reader, "other-files", "in Latin-1, recognizes() raised UnicodeDecodeError",
          recognizes=lambda _, start: start[:8].decode() == "READINGS"),
    fault(Reader, "shapes", "refused the sample", recognizes=lambda *_: False),
    fault(Reader, "shapes", "returned Series", read=lambda _, stream: parse(stream)["y"]),
    fault(Reader, "shapes", "an empty table", read=lambda _, stream: parse(stream)[:0]),
    fault(Reader, "shapes", "Give whole seconds", read=with_offset),
    fault(Reader, "repeatable", "a second time", read=lambda *a: Reader.read(*a) + next(CALLS)),
    fault(Reader, "faulty-files", "Raise hplug_core.InputError", read=lambda _, file: parse(file)),
]
# fmt: on


@pytest.fixture
def failures(tmp_path):
    (sample := tmp_path / "sample").write_text("READINGS" + " 1.5" * 20)

    def check(cls):
        results = check_plugin(cls, sample=sample if issubclass(cls, Reader) else None)
        return {result.name: result.reason for result in results if result.status == "failed"}

    return check


@pytest.mark.parametrize("sound", KINDS)
def test_the_components_pass_before_they_are_broken(sound, failures):
    assert failures(sound) == {}


@pytest.mark.parametrize(("faulty", "check", "words"), FAULTS)
def test_a_fault_fails_its_own_check_and_no_other(faulty, check, words, failures):
    failed = failures(faulty)
    assert list(failed) == [check]
    assert words in failed[check]


def test_true_claims_are_checked_and_pass():
    class Claiming(Rule):
        ignores_zero_rows = state_by_node = True
        replay = taking_gaps(lambda *given: replay_plainly(*given))

    passed = {result.name for result in check_plugin(Claiming) if result.status == "passed"}
    assert passed >= {"takes-gaps", "ignores-zero-rows", "state-by-node"}


def test_helpers_are_not_taken_for_optional_methods(failures):
    class Helped(Rule):
        def update(self, state, x, y):
            self.refit(state, x, y)

        def refit(self, state, x, y):
            Rule.update(self, state, x, y)

        scale = regret = fit = describe = _replay = lambda self: None

    assert failures(Helped) == {}


def test_a_misspelt_method_of_a_convex_rule_is_reported(failures):
    class Matching(ConvexRule):
        def mixture(self, state, prior):
            return prior * np.maximum(state["regret"], 0)

        def experts_bound(self, prior, steps, largest):
            return 0.0

    assert 'Did you mean "expert_bound"' in failures(Matching)["optional-methods"]


def test_every_check_has_a_fault_that_fails_it():
    covered = {(KINDS[case.values[0].__base__], case.values[1]) for case in FAULTS}
    checks = {kind: (*SUITES[kind].checks, "optional-methods") for kind in KINDS.values()}
    assert covered == {(kind, name) for kind in checks for name in checks[kind]}


def test_a_fault_at_one_end_of_the_grid_is_found_and_names_the_setting():
    class Reckless(Rule):
        grid = {"rate": [0.1, 1.0, 1e40]}  # noqa: RUF012

        def __init__(self, rate: float | None = None):
            vars(self).update(rate=rate)

        def update(self, state, x, y):
            Rule(self.rate or 0.1).update(state, x, y)

    (failure,) = (result for result in check_plugin(Reckless) if result.status == "failed")
    assert failure.name == "finite"
    assert failure.reason.startswith("with rate = 1e+40, ")
