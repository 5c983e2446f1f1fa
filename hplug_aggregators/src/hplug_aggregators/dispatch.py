"""Handing a block of rows to a rule's kernel, which checks nothing itself."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from hplug_core import Array, OnlineAggregator, State, replay_plainly

F = TypeVar("F", bound=Callable[..., Array])


class CompiledRule(OnlineAggregator, Protocol):
    """A rule with a kernel, which must be able to check a state before the kernel reads it."""

    def check_state(self, state: State, nodes: int, features: int) -> None: ...


def compiled(replay: F) -> F:
    """Check the block, and hand it to this compiled `replay` or to the plain methods."""

    @wraps(replay)
    def dispatch(self: Any, state: State, x: Array, y: Array, ahead: Array) -> Array:
        x, y, ahead = _checked(self, state, x, y, ahead)
        # A subclass may have changed the formula, and a kernel cannot call a user's function.
        is_inherited = "replay" not in vars(type(self))
        has_custom_loss = callable(getattr(self, "loss", None))
        if is_inherited or has_custom_loss or not len(y):
            state.update({key: np.require(state[key], requirements="W") for key in state})
            return replay_plainly(self, state, x, y, ahead)
        return replay(self, state, x, y, ahead)

    return cast("F", dispatch)


def taking_gaps(replay: F) -> F:
    """Tell the core that a NaN in `y` may reach this replay, which takes it for a row of zeros."""
    vars(replay)["takes_gaps"] = True
    return replay


def _checked(
    rule: CompiledRule, state: State, x: Array, y: Array, ahead: Array
) -> tuple[Array, Array, Array]:
    """The block in float64, if it and the state suit each other: kernels check no bounds."""
    x, y, ahead = (np.asarray(values, np.float64) for values in (x, y, ahead))
    steps, nodes = y.shape
    features = x.shape[-1]
    allowed = (steps, 1, features), (steps, nodes, features)
    if x.shape not in allowed or ahead.shape != x.shape:
        raise ValueError(
            f"x and ahead must both be {allowed[0]} or {allowed[1]} for y of {y.shape}, "
            f"not {x.shape} and {ahead.shape}"
        )
    rule.check_state(state, nodes, features)
    return x, y, ahead
