"""The checks of components that see rows: each finds its fault, and says what to mend."""

import itertools
from dataclasses import dataclass
from statistics import NormalDist

import attrs
import numpy as np
import pytest

from hplug_core import Features, Registry
from hplug_core.testing import check_plugin, conformance_checks
from hplug_core.testing.checks import SUITES

REGISTRY = Registry(discover=False)
CALLS = itertools.count()
LATEST = {}


@dataclass(frozen=True)
class Joint:
    rate: float = 0.01

    def start(self, hierarchy, experts, scale):
        return {"bias": np.zeros(len(scale)), "log": []}

    def predict(self, state, row):
        return row.forecast + state["bias"]

    def update(self, state, row, y):
        state["bias"] += self.rate * np.nan_to_num(y - row.forecast - state["bias"])


@dataclass(frozen=True)
class Quantiles:
    def start(self, hierarchy, experts, scale, levels):
        return {"offsets": np.outer(scale, [NormalDist().inv_cdf(level) for level in levels])}

    def predict(self, state, row):
        return row.forecast[:, None] + state["offsets"]

    def update(self, state, row, y):
        pass


@dataclass(frozen=True)
class Map:
    def look_back(self, training):
        return {"errors": 2}

    def start(self, hierarchy, experts, scale):
        return {}

    def features(self, state, hierarchy, rows):
        x = self._column(rows)[:, :, None]
        return Features(x=x, offset=rows.forecast, scale=np.ones(rows.forecast.shape))

    def _column(self, rows):
        return rows.past["errors"][rows.cutoffs - 1]

    def names(self, hierarchy, experts):
        return ["error"]


@dataclass(frozen=True)
class Reconciler:
    def fit(self, hierarchy, observed, base):
        return {"bias": np.zeros(hierarchy.size)}

    def reconcile(self, fitted, hierarchy, forecasts):
        return hierarchy.bottom_up(forecasts + fitted["bias"])

    def update(self, fitted, hierarchy, observed, forecasts):
        fitted["bias"] += np.nan_to_num(observed - forecasts)[0] / 100


KINDS = {Joint: "joint", Quantiles: "distribution", Map: "feature-map"}


def replay(self, state, rows, y, ahead):
    steps = zip(rows, y, ahead, strict=True)
    return [self.update(state, row, load) or self.predict(state, new) for row, load, new in steps]


def hasty_replay(self, state, rows, y, ahead):
    for row, load in zip(rows, y, strict=True):
        self.update(state, row, load)
    return [self.predict(state, row) for row in ahead]


def hasty_under_a_schedule(self, state, rows, y, ahead):
    return (hasty_replay if np.ptp(rows.leads) else replay)(self, state, rows, y, ahead)


def logging(self, state, row, y):
    Joint.update(self, state, row, y)
    state["log"].append(row.slot)


def zeroing(self, state, row, y):
    Joint.update(self, state, row, y)
    row.experts[:] = 0


def start_outside(self, hierarchy, experts, scale):
    LATEST["bias"] = np.zeros(len(scale))
    return {}


def drifting(self, state, row):
    return row.forecast + next(CALLS)


def unguarded(self, fitted, hierarchy, observed, forecasts):
    fitted["bias"] += (observed - forecasts)[0]


def bound_for(wanted):
    """A bound of zero, claimed only against the comparators that `wanted` picks."""

    def regret_bound(self, hierarchy, scale, rows, y, comparator):
        experts = np.array([row.experts for row in rows])
        return 0.0 if wanted(experts, comparator) else None

    return regret_bound


def is_last(experts, comparator):
    return np.array_equal(experts[:, :, -1], comparator)


def is_fitted(experts, comparator):
    plain = [*np.moveaxis(experts, 2, 0), experts.mean(axis=2)]
    return not any(np.allclose(forecasts, comparator) for forecasts in plain)


def fault(base, check, words, **members):
    cls = type("Faulty", (base,), members)
    return pytest.param(cls, check, words, id=f"{base.__name__}-{check}-{words[:20]}")


# fmt: off
FAULTS = [
    fault(Joint, "variables", "load(lag=1h)", variables=lambda *_: ["load(lag=1h)"]),
    fault(Joint, "variables", "a step or more", look_back=lambda *_: {"load": 3}),
    fault(Joint, "shapes", "Return (nodes,)", predict=lambda _, state, row: row.experts),
    fault(Joint, "shapes", "in place", update=lambda _, state, row, y: dict(state)),
    fault(Joint, "finite", "sleeping experts", predict=lambda _, state, row: row.experts[:, 0]),
    fault(Joint, "finite", "unobserved load", update=lambda _, state, row, y: state.update(bias=y)),
    fault(Joint, "inputs-untouched", "its argument row", update=zeroing),
    fault(Joint, "repeatable", "a second time", predict=drifting),
    fault(Joint, "stateless", "nothing on self", start=start_outside,
          predict=lambda self, _, row: Joint.predict(self, LATEST, row),
          update=lambda self, _, row, y: Joint.update(self, LATEST, row, y)),
    fault(Joint, "save-and-load", "cannot be saved", prepare=lambda _, s, t: s.update(log={1, 2})),
    fault(Joint, "save-and-load", "check_state() raised", check_state=lambda _, s, *shape: s["w"]),
    fault(Joint, "bounded-state", "still growing", update=logging),
    fault(Joint, "parameters", 'no attribute "size"', __init__=lambda self, size=1: None),
    fault(Joint, "in-a-study", "day by day", replay=hasty_under_a_schedule),
    fault(Joint, "learns", "learns = False", update=lambda *_: None),
    fault(Joint, "learns", "Check the signs", __init__=lambda self: None, rate=-0.001),
    fault(Joint, "learns", "did not improve", update=lambda _, s, row, y: s.update(bias=-1)),
    fault(Joint, "fast-replay", "only then predict", replay=hasty_replay),
    fault(Joint, "regret-bound", "against the third expert", regret_bound=bound_for(is_last)),
    fault(Joint, "regret-bound", "best coherent linear", regret_bound=bound_for(is_fitted)),
    fault(Joint, "optional-methods", 'mean "look_back"', lookback=lambda *_: {}),
    fault(Joint, "optional-methods", "another protocol", spread=lambda *_: 1),
    fault(Joint, "optional-methods", "joint_regret_bound", joint_regret_bound=lambda *_: 1),
    fault(Quantiles, "shapes", "Return (nodes, levels)", predict=lambda _, s, row: s["offsets"].T),
    fault(Quantiles, "shapes", "spread() returned float", spread=lambda *_: 1.0),
    fault(Quantiles, "covers", "lay under the quantile",
          predict=lambda _, state, row: row.forecast[:, None] + state["offsets"] / 2),
    fault(Quantiles, "optional-methods", "another protocol", replay=replay),
    fault(Map, "shapes", "hplug_core.Features", features=lambda _, s, h, rows: rows.filled),
    fault(Map, "shapes", "x of (rows, nodes or 1", _column=lambda _, rows: rows.forecast[:, :2]),
    fault(Map, "finite", "all zero", _column=lambda _, rows: 1 / rows.forecast),
    fault(Map, "names", "each of the 1 features", names=lambda _, hierarchy, experts: experts),
    fault(Map, "names", "a weight for each name", in_original_units=lambda *_: np.ones(2)),
    fault(Map, "any-block", "prepare()", _column=lambda _, r: r.forecast - r.forecast.mean()),
    fault(Map, "no-look-ahead", "rows.cutoffs", _column=lambda _, r: r.past["errors"][r.targets]),
    fault(Map, "in-a-study", "day by day", _column=lambda _, r: r.forecast * r.leads.std()),
    fault(Map, "optional-methods", "another protocol", update=lambda *_: None),
    fault(Reconciler, "finite", "with NaN", update=unguarded),
    fault(Reconciler, "shapes", "in place", update=lambda _, fitted, *rest: dict(fitted)),
    fault(Reconciler, "inputs-untouched", "update() changed its argument observed",
          update=lambda _, fitted, hierarchy, observed, forecasts: observed.fill(0)),
    fault(Reconciler, "coherent", "misses the sum", update=lambda _, f, *rest: f.update(late=1),
          reconcile=lambda _, f, hierarchy, values: hierarchy.bottom_up(values) + f.get("late", 0)),
]
# fmt: on


def verdict(cls, name):
    (check,) = (check for check in conformance_checks(cls, registry=REGISTRY) if check.name == name)
    return check.run()


@pytest.mark.parametrize("sound", [*KINDS, Reconciler])
def test_the_components_pass_before_they_are_broken(sound):
    results = check_plugin(sound, registry=REGISTRY)
    assert [result for result in results if result.status == "failed"] == []


@pytest.mark.parametrize(("faulty", "check", "words"), FAULTS)
def test_a_fault_fails_its_check(faulty, check, words):
    result = verdict(faulty, check)
    assert result.status == "failed", result.reason
    assert words in result.reason


def test_every_check_has_a_fault_that_fails_it():
    covered = {case.values[1] for case in FAULTS}
    assert covered >= {name for kind in KINDS.values() for name in SUITES[kind].checks}


def test_a_true_replay_passes_with_the_variables_that_it_asks_for():
    class Priced(Joint):
        def variables(self, setting):
            return ["price", "temperature", "load(lag=7d)", *setting.calendar]

        def predict(self, state, row):
            return super().predict(state, row) + sum(row.variables.values()) / 1000

    Priced.replay = replay
    for name in "fast-replay", "in-a-study":
        assert attrs.astuple(verdict(Priced, name))[2:] == ("passed", "")


def test_a_window_that_fills_is_a_bounded_state():
    class Windowed(Joint):
        def update(self, state, row, y):
            state["log"] = [*state["log"][-500:], row.slot]

    assert verdict(Windowed, "bounded-state").status == "passed"


def test_a_true_bound_is_told_how_near_the_worst_game_came():
    class Idle(Joint):
        def update(self, state, row, y):
            pass

        def regret_bound(self, hierarchy, scale, rows, y, comparator):
            return 2 * ((np.array([row.forecast for row in rows]) - y) ** 2).sum()

    assert verdict(Idle, "regret-bound").reason == "the worst game came to 50% of the bound"


def test_a_bound_that_claims_nothing_is_not_said_to_be_met():
    modest = type("Modest", (Joint,), {"regret_bound": lambda *_: None})
    assert verdict(modest, "regret-bound").status == "skipped"
