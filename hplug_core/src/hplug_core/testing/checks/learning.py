"""Whether a rule learns an easy problem, however slowly or partly.

Each of two nodes has one of the features as its target, which every kind of rule can reach. Only
progress is asked for, so a small rate or radius, a heavy penalty and a late start all pass.
"""

import numpy as np

from hplug_core.protocols import Array, State
from hplug_core.testing.checks.probe import ConformanceError, Probe

STAGES = (50, 400, 2000)
"""The steps after which progress is looked for."""
SIZES = (1.0, 1e-2, 1e2)
"""A fixed step that suits data of one size may overshoot, or be lost in rounding, at another."""
PROGRESS = 1e-9
"""The least share by which the error must fall."""


def expect_learning(probe: Probe, features: int) -> None:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (STAGES[-1] + 32, 1, features))
    ratios = []
    for size in SIZES:
        taught, asked = np.split(size * signs, [STAGES[-1]])
        state = probe.call("start", 2, features)
        before, _ = _errors(probe, state, asked)
        for step, x in enumerate(taught, start=1):
            probe.call("update", state, x=x, y=x[0, :2])
            if step in STAGES:
                # Weights that only wander would suit the other node's target just as well.
                error, swapped = _errors(probe, state, asked)
                if error < (1 - PROGRESS) * min(before, swapped):
                    return
                ratios.append(error / before if np.isfinite(error) else np.inf)
    ratio = ratios[len(STAGES) - 1]
    if ratio > 1 + PROGRESS:
        fault, cure = f"its error grew {ratio:.3g}-fold", "Check the signs and the step's size."
    else:
        fault = "its weights did not follow the target"
        cure = "Mend update(), or set the class attribute learns = False if that is meant."
    raise ConformanceError(
        f"over {STAGES[-1]:,} steps in which the target was one of the features, {fault}. {cure}"
    )


def _errors(probe: Probe, state: State, rows: Array) -> tuple[float, float]:
    """The summed squared error on the nodes' own targets, and on each other's."""
    forecasts = np.array([np.vecdot(probe.call("weights", state, x=x), x) for x in rows])
    targets = rows[:, 0, :2]
    return ((forecasts - targets) ** 2).sum(), ((forecasts - targets[:, ::-1]) ** 2).sum()
