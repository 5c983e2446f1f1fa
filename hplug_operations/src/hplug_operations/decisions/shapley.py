"""Shapley values (Shapley, 1953): each player's mean contribution, over the orders of joining."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import permutations

import numpy as np

from hplug_core import Array

MOST_EXACT = 5
SAMPLED_ORDERS = 4
"""For more players, so many seeded orders and their reverses stand for all. The sum stays exact."""


def shapley_values(
    players: Sequence[str], worth: Callable[[frozenset[str]], Array]
) -> dict[str, Array]:
    """They sum to the `worth` of all players, less that of none."""
    worth = cache(worth)
    if len(players) <= MOST_EXACT:
        orders = list(permutations(players))
    else:
        generator = np.random.default_rng(0)
        orders = [tuple(generator.permutation(players).tolist()) for _ in range(SAMPLED_ORDERS)]
        orders += [order[::-1] for order in orders]
    values = {player: np.zeros(worth(frozenset()).shape) for player in players}
    for order in orders:
        for place, player in enumerate(order):
            values[player] += worth(frozenset(order[: place + 1])) - worth(frozenset(order[:place]))
    return {player: total / len(orders) for player, total in values.items()}
