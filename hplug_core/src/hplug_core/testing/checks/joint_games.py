"""The search for a counter-example to a joint rule's regret bound."""

from collections.abc import Callable, Iterator

import numpy as np

from hplug_core.protocols import Array
from hplug_core.rows import Row
from hplug_core.testing.checks.probe import ConformanceError
from hplug_core.testing.checks.rows import EXPERTS, HIERARCHY, RowSuite, SampleRows, made_up
from hplug_core.testing.checks.suite import during

GAME_ROWS = 1000
ROUNDING = 1e-9

Adversary = Callable[[int, Array, Array], Array]
"""Chooses the load from the row's number, its experts and the rule's forecast."""


def attack_joint_rule(suite: RowSuite) -> Iterator[float]:
    """Play with no delay, and give each regret as a share of the bound that is claimed for it."""
    load, experts = made_up(rows=GAME_ROWS)
    # Many theorems ask for values between 0 and 1, and are tightest when the experts are far apart.
    coins = np.random.default_rng(0).integers(2, size=experts.shape[::-1]) / HIERARCHY.leaves
    apart = np.dstack([HIERARCHY.bottom_up(expert.T) for expert in coins])
    samples = {
        "ordinary experts": suite.rows_of(load, experts, delay=1),
        "coherent experts between 0 and 1": suite.rows_of(apart[:, :, 0], apart, delay=1),
    }
    for setting, sample in samples.items():
        for name, adversary in _adversaries(sample.y).items():
            with during(f"{setting} and a load that {name}"):
                yield from _judge(suite, sample, *_play(suite, sample, adversary))


def _adversaries(load: Array) -> dict[str, Adversary]:
    def backing(expert: int) -> Adversary:
        return lambda _number, experts, _forecast: experts[:, expert]

    def contrary(_number: int, experts: Array, forecast: Array) -> Array:
        return experts[:, ((experts - forecast[:, None]) ** 2).sum(axis=0).argmax()]

    def turning(number: int, experts: Array, _forecast: Array) -> Array:
        return experts[:, 0 if number < GAME_ROWS // 3 else -1]

    return {f"equals the {name} expert": backing(place) for place, name in enumerate(EXPERTS)} | {
        "takes the expert furthest from the forecast": contrary,
        "turns from the first expert to the last": turning,
        "lies halfway from the experts to an unrelated series": (
            lambda number, experts, _forecast: (load[number - 1] + experts.mean(axis=1)) / 2
        ),
    }


def _play(
    suite: RowSuite, sample: SampleRows, adversary: Adversary
) -> tuple[list[Row], Array, Array]:
    """The rows, the rule's forecasts and the load."""
    probe, rows = suite.probe, list(sample.rows)
    state, forecasts, y = suite.start(probe, sample), np.empty_like(sample.y), sample.y.copy()
    for number, row in enumerate(rows):
        forecasts[number] = probe.call("predict", state, row=row)
        y[number] = adversary(number, row.experts, forecasts[number])
        probe.change("update", state, row=row, y=y[number])
        if "errors" in sample.rows.past:
            # Later rows look back on this array, and must find the errors of this game.
            sample.rows.past["errors"][number - len(rows)] = y[number] - row.forecast
    return rows, forecasts, y


def _judge(
    suite: RowSuite, sample: SampleRows, rows: list[Row], forecasts: Array, load: Array
) -> Iterator[float]:
    """A rule may fall behind its bound and then catch up, so stop at each doubling too."""
    scale = sample.training.scale()
    for halvings in reversed(range(len(rows).bit_length())):
        count = len(rows) >> halvings
        y = load[:count]
        slack = ROUNDING * (y**2).sum()
        for name, comparator in _comparators(sample.rows.filled[:count], y).items():
            claimed = suite.probe.call(
                "regret_bound", HIERARCHY, scale, rows[:count], y=y, comparator=comparator
            )
            if claimed is None:
                continue
            regret = float(((forecasts[:count] - y) ** 2 - (comparator - y) ** 2).sum())
            if not regret <= claimed + slack:
                raise ConformanceError(
                    f"its regret against {name} is {regret:.6g} after row {count:,}, but its "
                    f"regret_bound is {claimed:.6g}. Mend the update or the bound, or return None "
                    "where the theorem does not apply."
                )
            yield max(regret, 0.0) / claimed if claimed > slack else 0.0


def _comparators(experts: Array, y: Array) -> dict[str, Array]:
    """Each one's forecasts: (rows, nodes)."""
    x, summing = experts.reshape(len(y), -1), HIERARCHY.summing.toarray()
    leaves = x @ np.linalg.lstsq(x, y @ np.linalg.pinv(summing).T)[0]
    return {f"the {name} expert": experts[:, :, place] for place, name in enumerate(EXPERTS)} | {
        "the experts' mean": experts.mean(axis=2),
        "the best coherent linear combination of the experts": leaves @ summing.T,
    }
