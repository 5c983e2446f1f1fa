"""The checks of an `OnlineAggregator`."""

import copy
from collections.abc import Mapping
from functools import cached_property
from importlib.util import find_spec
from types import MappingProxyType
from typing import NamedTuple
from unittest import SkipTest

import numpy as np

from hplug_core.protocols import Array, State
from hplug_core.rules.replay import replay_plainly
from hplug_core.testing.checks.learning import expect_learning
from hplug_core.testing.checks.probe import (
    ConformanceError,
    Probe,
    expect_array,
    expect_close,
    expect_dict,
    identical,
)
from hplug_core.testing.checks.suite import Suite, during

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
    x: Array  # (steps, 1 or nodes, features)
    y: Array  # (steps, nodes)

    @property
    def halves(self) -> tuple["SampleStream", "SampleStream"]:
        middle = len(self.y) // 2
        return SampleStream(self.x[:middle], self.y[:middle]), SampleStream(
            self.x[middle:], self.y[middle:]
        )

    @property
    def shared(self) -> "SampleStream":
        return SampleStream(self.x[:, :1], self.y)


class AggregatorSuite(Suite):
    checks = MappingProxyType(
        {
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
            "regret-bound": "repeatable",
        }
    )
    at_any_setting = ("learns",)
    results = "weights"
    memory = "the state"

    def sample(
        self, seed: int = 0, nodes: int = NODES, features: int | None = None
    ) -> SampleStream:
        generator, features = np.random.default_rng(seed), features or self._features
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

    def run(self, probe: Probe, sample: SampleStream) -> Array:
        return self.exercise(probe, sample)[0][len(sample.y) // 2 :]

    def exercise(self, probe: Probe, sample: SampleStream) -> list[Array]:
        return [_follow(probe, _start(probe, sample), sample)]

    def open_saved(self, loaded: State, sample: SampleStream) -> None:
        if self.probe.has("check_state"):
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
        x, y = self.sample()
        for node in range(NODES):
            own = slice(node, node + 1)
            expect_close(
                self.run(self.probe, SampleStream(x[:, own], y[:, own])),
                self.expected[:, own],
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
        if not all(getattr(self.probe.instance, flag, True) for flag in ("learns", "corrects")):
            raise SkipTest("it is not meant to learn")
        if self._features < 2:
            raise SkipTest("it has only one feature to choose from")
        expect_learning(self.probe, self._features)

    def fast_replay(self) -> None:
        if not self.probe.has("replay"):
            raise SkipTest("it has no replay(), which is optional")
        with during("a long block"):
            self._compare_beginnings(self.sample())
        samples = {"features per node": self.sample(), "shared features": self.sample().shared}
        for name, sample in {**samples, **self.awkward()}.items():
            with during(name):
                self._compare_replays(sample)

    def regret_bound(self) -> None:
        if not self.probe.has("regret_bound"):
            raise SkipTest("it has no regret_bound(), which is optional")
        if find_spec("hypothesis") is None:
            raise SkipTest("the search needs hypothesis: run `pip install hypothesis`")
        from hplug_core.testing.bounds import check_regret_bound

        try:
            claimed = check_regret_bound(self.probe.instance)
        except AssertionError as error:
            raise ConformanceError(str(error)) from error
        if not claimed:
            raise SkipTest("it claims no bound with these parameters")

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


def _expect_arrays(state: State, method: str) -> None:
    for key, value in state.items():
        if not isinstance(value, np.ndarray | np.generic):
            raise ConformanceError(
                f'after {method}(), state["{key}"] is {type(value).__name__}. '
                "Hold only NumPy arrays there, such as np.zeros(1) for a counter."
            )
