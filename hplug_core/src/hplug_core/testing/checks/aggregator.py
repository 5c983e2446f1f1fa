"""The checks of an `OnlineAggregator`."""

import copy
from collections.abc import Mapping
from functools import cached_property
from importlib.util import find_spec
from typing import ClassVar, NamedTuple
from unittest import SkipTest

import numpy as np

from hplug_core.engine.aggregation.cohorts import cut_state
from hplug_core.protocols import Array, State
from hplug_core.rules.replay import replay_plainly
from hplug_core.testing.checks.learning import expect_learning
from hplug_core.testing.checks.probe import (
    NEEDS_HYPOTHESIS,
    ConformanceError,
    Probe,
    expect_array,
    expect_close,
    expect_dict,
    identical,
)
from hplug_core.testing.checks.suite import Remark, Suite, during

STEPS = 24
"""Few, since a rule with a large step can amplify rounding until two equal methods part."""
LONG_BLOCK = 12
"""How many samples make a block so long that any replay will use its fast method."""
NODES = 3
FEATURES = 4
MOST_FEATURES = 200
UNEQUAL_REPLAY = (
    "replay() forecasts otherwise than update() and weights() do",
    "For each row i, learn from x[i] and y[i], and only then forecast from ahead[i].",
)


class SampleStream(NamedTuple):
    """Rows of features and targets."""

    x: Array  # (steps, 1 or nodes, features)
    y: Array  # (steps, nodes)

    @property
    def halves(self) -> tuple["SampleStream", "SampleStream"]:
        middle = len(self.y) // 2
        earlier = SampleStream(self.x[:middle], self.y[:middle])
        return earlier, SampleStream(self.x[middle:], self.y[middle:])

    @property
    def shared(self) -> "SampleStream":
        return SampleStream(self.x[:, :1], self.y)

    @property
    def with_gaps(self) -> "SampleStream":
        """With NaN for some targets: in the first row, in a whole row, and here and there."""
        gaps = np.random.default_rng(0).random(self.y.shape) < 0.25
        gaps[0, 0] = gaps[STEPS // 4] = True
        return SampleStream(self.x, np.where(gaps, np.nan, self.y))

    def of_nodes(self, nodes: list[int]) -> "SampleStream":
        x = self.x if self.x.shape[1] == 1 else self.x[:, nodes]
        return SampleStream(x, self.y[:, nodes])


class AggregatorSuite(Suite):
    """Checks a rule on short streams of a few nodes, and tests each claim that it makes."""

    checks: ClassVar = {
        "shapes": None,
        "finite": "shapes",
        "inputs-untouched": "shapes",
        "weights-keep-state": "shapes",
        "repeatable": "finite",
        "stateless": "repeatable",
        "independent-nodes": "repeatable",
        "shared-features": "independent-nodes",
        "save-and-load": "repeatable",
        "parameters": "repeatable",
        "learns": "shared-features",
        "fast-replay": "shared-features",
        "takes-gaps": "fast-replay",
        "ignores-zero-rows": "shared-features",
        "state-by-node": "shared-features",
        "regret-bound": "repeatable",
    }
    at_any_setting = ("learns",)
    results = "weights"
    memory = "the state"

    def sample(
        self, seed: int = 0, nodes: int = NODES, features: int | None = None
    ) -> SampleStream:
        generator = np.random.default_rng(seed)
        features = self._features if features is None else features
        x = generator.uniform(-1, 1, (STEPS, nodes, features))
        truth = generator.dirichlet(np.ones(features), nodes)
        return SampleStream(x, (x * truth).sum(axis=2) + generator.normal(0, 0.1, (STEPS, nodes)))

    def awkward(self) -> Mapping[str, SampleStream]:
        x, y = self.sample()
        return {
            "inputs that are all zero": SampleStream(0 * x, 0 * y),
            "constant inputs": SampleStream(np.ones_like(x), np.ones_like(y)),
            "duplicate features": SampleStream(x[:, :, :1].repeat(x.shape[2], axis=2), y),
            "a feature that is always zero": SampleStream(x * (np.arange(x.shape[2]) > 0), y),
            "targets that are all zero": SampleStream(x, 0 * y),
        }

    def learn(self, probe: Probe, sample: SampleStream) -> State:
        state = _start(probe, sample)
        _follow(probe, state, sample.halves[0])
        return state

    def answer(self, probe: Probe, learned: State, sample: SampleStream) -> Array:
        return _follow(probe, learned, sample.halves[1])

    def exercise(self, probe: Probe, sample: SampleStream) -> list[Array]:
        return [_follow(probe, _start(probe, sample), sample)]

    def open_saved(self, loaded: State, sample: SampleStream) -> None:
        if self.component.capabilities.check_state:
            self.probe.call("check_state", loaded, sample.y.shape[1], sample.x.shape[2])

    def shapes(self) -> None:
        super().shapes()
        with during("one node"):
            self.exercise(self.probe, self.sample(nodes=1))
        if self._accepts(1):
            with during("one feature"):
                self.exercise(self.probe, self.sample(features=1))

    def inputs_untouched(self) -> None:
        super().inputs_untouched()
        # This finds a row that is kept in the state, and written to at a later step.
        try:
            self.exercise(Probe(self.probe.instance, read_only=True), self.sample())
        except ConformanceError as error:
            raise ConformanceError(
                f"{error} The loop's x and y are read-only: copy what you keep of them."
            ) from error.__cause__

    def weights_keep_state(self) -> None:
        sample = self.sample()
        state = _start(self.probe, sample)
        for x, y in zip(*sample, strict=True):
            before = copy.deepcopy(state)
            self.probe.call("weights", state, x=x)
            for key in {**before, **state}:
                if not identical(state.get(key), before.get(key)):
                    raise ConformanceError(
                        f'weights() changed state["{key}"]. Move that to update(): under a delay, '
                        "weights() is called for other rows than update(), and more than once."
                    )
            self.probe.call("update", state, x=x, y=y)

    def independent_nodes(self) -> None:
        for node in range(NODES):
            expect_close(
                self.run(self.probe, self.sample().of_nodes([node])),
                self.expected[:, [node]],
                f"node {node} has other weights alone than beside other nodes",
                "Give each node its own row of x and of the state, and sum along axis=1 only.",
            )

    def shared_features(self) -> None:
        x, y = shared = self.sample().shared
        with during("x of shape (1, features), shared by the nodes"):
            expect_close(
                self.run(self.probe, shared),
                self.run(self.probe, SampleStream(x.repeat(NODES, axis=1), y)),
                "the weights differ from those for a copy of x at each node",
                "Take the number of nodes from the state, and let x broadcast.",
            )

    def learns(self) -> None:
        if not (self.component.capabilities.learns and self.component.capabilities.corrects):
            raise SkipTest("it is not meant to learn")
        if self._features < 2:
            raise SkipTest("it has only one feature to choose from")
        expect_learning(self.probe, self._features)

    def fast_replay(self) -> None:
        if not self.component.capabilities.replay:
            raise SkipTest("it has no replay(), which is optional")
        with during("a long block"):
            self._compare_beginnings(self.sample())
        for name, sample in {**self._ordinary(), **self.awkward()}.items():
            with during(name):
                self._compare_replays(sample)

    def takes_gaps(self) -> None:
        if not self.component.capabilities.accepts_missing_targets:
            raise SkipTest("its replay() does not claim takes_gaps, which is optional")
        for name, sample in self._ordinary().items():
            with during(f"{name} and NaN in y, which takes_gaps says is taken for a row of zeros"):
                self._compare_beginnings(sample.with_gaps)
                self._compare_replays(sample.with_gaps)

    def ignores_zero_rows(self) -> None:
        if not self.component.capabilities.ignores_zero_rows:
            raise SkipTest("it does not claim ignores_zero_rows, which is optional")
        for sample in self._ordinary().values():
            forecasts = _forecast_plainly(self.probe, sample.with_gaps)
            for node in range(NODES):
                x, y = sample.with_gaps.of_nodes([node])
                seen = ~np.isnan(y[:, 0])
                expect_close(
                    forecasts[seen, node],
                    _forecast_plainly(self.probe, SampleStream(x[seen], y[seen]))[:, 0],
                    "rows of zeros changed a node's later forecasts",
                    "Remove ignores_zero_rows: it is false of a rule that counts its steps, "
                    "forgets, or shares what it learns among the nodes.",
                )

    def state_by_node(self) -> None:
        if not self.component.capabilities.state_by_node:
            raise SkipTest("it does not claim state_by_node, which is optional")
        cure = "Put the nodes first in each array, or remove state_by_node."
        for sample in self._ordinary().values():
            state = self.learn(self.probe, sample)
            for key, values in state.items():
                if values.ndim and len(values) not in (1, NODES):
                    raise ConformanceError(
                        f'state["{key}"] has {len(values)} rows for {NODES} nodes. {cure}'
                    )
            for nodes in [0, 2], [1]:
                part = cut_state(state, np.array(nodes))
                with during("the state cut down to some nodes' rows, as state_by_node allows"):
                    expect_close(
                        self.answer(self.probe, part, sample.of_nodes(nodes)),
                        self.run(self.probe, sample)[:, nodes],
                        "their weights changed",
                        cure,
                    )

    def regret_bound(self) -> Remark:
        capabilities = self.component.capabilities
        if not (capabilities.regret_bound or capabilities.joint_regret_bound):
            raise SkipTest("it has no regret_bound(), which is optional")
        if find_spec("hypothesis") is None:
            raise SkipTest(f"the search {NEEDS_HYPOTHESIS}")
        from hplug_core.testing.bounds import attack_regret_bound

        try:
            share = attack_regret_bound(self.probe.instance)
        except AssertionError as error:
            raise ConformanceError(str(error)) from error
        if share is None:
            raise SkipTest("it claims no bound with these parameters")
        return Remark(share, f"the worst game came to {share:.0%} of the bound")

    def _ordinary(self) -> dict[str, SampleStream]:
        return {"features per node": self.sample(), "shared features": self.sample().shared}

    def _compare_beginnings(self, sample: SampleStream) -> None:
        """Later rows cannot change the first ones' forecasts, so only those are run plainly."""
        x, y = (np.concatenate([rows] * LONG_BLOCK) for rows in sample)
        ahead, state = np.roll(x, -2, axis=0), _start(self.probe, sample)
        result = self.probe.call("replay", _start(self.probe, sample), x=x, y=y, ahead=ahead)
        expect_close(
            expect_array(result, "replay", "(steps, nodes)", y.shape)[:STEPS],
            replay_plainly(self.probe.instance, state, x[:STEPS], y[:STEPS], ahead[:STEPS]),
            *UNEQUAL_REPLAY,
        )

    def _compare_replays(self, sample: SampleStream) -> None:
        """Replay two blocks, since the loop hands the state from one to the next."""
        rule, fast = self.probe.instance, Probe(self.probe.instance, watch=True, read_only=True)
        plain_state, fast_state = _start(self.probe, sample), _start(self.probe, sample)
        for x, y in sample.halves:
            ahead = np.roll(x, -2, axis=0)
            result = fast.call("replay", fast_state, x=x, y=y, ahead=ahead)
            expect_close(
                expect_array(result, "replay", "(steps, nodes)", y.shape),
                replay_plainly(rule, plain_state, x.copy(), y.copy(), ahead),
                *UNEQUAL_REPLAY,
            )
            expect_close(
                _weights(self.probe, fast_state, x[0], y.shape[1]),
                _weights(self.probe, plain_state, x[0], y.shape[1]),
                "the weights after replay() differ from those after update()",
                "Write what replay() learns back into the state.",
            )

    @cached_property
    def _features(self) -> int:
        """A parameter such as a prior may allow only one number of features."""
        return next(filter(self._accepts, (FEATURES, *range(1, MOST_FEATURES))), FEATURES)

    def _accepts(self, features: int) -> bool:
        try:
            self.probe.call("start", NODES, features)
        except ConformanceError as error:
            return not isinstance(error.__cause__, ValueError)
        return True


def _start(probe: Probe, sample: SampleStream) -> State:
    state = expect_dict(probe.call("start", sample.y.shape[1], sample.x.shape[2]), "start")
    _expect_arrays(state, "start")
    return state


def _weights(probe: Probe, state: State, x: Array, nodes: int) -> Array:
    weights = probe.call("weights", state, x=x)
    return expect_array(weights, "weights", "(nodes, features)", (nodes, x.shape[1]))


def _follow(probe: Probe, state: State, sample: SampleStream) -> Array:
    """The weights before each update: (steps, nodes, features)."""
    weights = []
    for x, y in zip(*sample, strict=True):
        weights.append(_weights(probe, state, x, len(y)))
        returned = probe.call("update", state, x=x, y=y)
        if returned is not None and returned is not state:
            raise ConformanceError(
                "update() returned a value, which the loop ignores. Change the state in place."
            )
        _expect_arrays(state, "update")
    return np.array(weights)


def _forecast_plainly(probe: Probe, sample: SampleStream) -> Array:
    """Each row's forecast once it is learned, with a row of zeros for a gap: (steps, nodes)."""
    x, y = copy.deepcopy(sample)
    return replay_plainly(probe.instance, _start(probe, sample), x, y, ahead=sample.x)


def _expect_arrays(state: State, method: str) -> None:
    for key, value in state.items():
        if not isinstance(value, np.ndarray | np.generic):
            raise ConformanceError(
                f'after {method}(), state["{key}"] is {type(value).__name__}. '
                "Hold only NumPy arrays there, such as np.zeros(1) for a counter."
            )
