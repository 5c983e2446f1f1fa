"""Hypothesis strategies for the games that a rule is made to play."""

from collections.abc import Callable, Sequence

import numpy as np

from hplug_core.protocols import Array
from hplug_core.testing.checks.probe import NEEDS_HYPOTHESIS
from hplug_core.testing.games import ADVERSARIES, Adversary, Scripted

try:
    from hypothesis import HealthCheck, Phase, given, settings
    from hypothesis import strategies as st
    from hypothesis.extra.numpy import arrays
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"This part of hplug_core.testing {NEEDS_HYPOTHESIS}.", name=error.name
    ) from error

# Six decimals keep the squares of regrets far from underflow, which no theorem allows for.
_NUMBERS = st.sampled_from([1.0, -1.0, 0.0]) | st.floats(-1, 1).map(lambda value: round(value, 6))


@st.composite
def feature_rows(draw: st.DrawFn, features: int | None = None, max_steps: int = 60) -> Array:
    """Arrays of (steps, features) in [-1, 1]: a short pattern that repeats, with or without noise.

    Patterns bring ties, zeros and collinear columns, and shrink to something readable.
    """
    if not features:
        features = draw(st.integers(1, 5))
    pattern = draw(arrays(np.float64, (draw(st.integers(1, 6)), features), elements=_NUMBERS))
    rows = np.resize(pattern, (draw(st.integers(1, max_steps)), features))
    if noise := draw(st.sampled_from([0.0, 0.1, 1.0])):
        random = np.random.default_rng(draw(st.integers(0, 2**16)))
        return np.clip(rows + noise * random.normal(size=rows.shape), -1, 1)
    return rows


def adversaries() -> st.SearchStrategy[Adversary]:
    """One of the adaptive adversaries, or any short script of targets."""
    scripts = st.lists(_NUMBERS, min_size=1, max_size=12).map(tuple).map(Scripted)
    return st.one_of(st.sampled_from(ADVERSARIES), scripts)


def search_games(
    test: Callable[[Array, Adversary, float], None],
    features: int | None,
    sizes: Sequence[float],
    examples: int,
) -> None:
    """Call `test` with features, an adversary and a size, and raise the simplest failure."""
    repeatably = settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        phases=[Phase.generate, Phase.shrink],
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    search = given(feature_rows(features), adversaries(), st.sampled_from(sizes))(test)
    repeatably(search)()
