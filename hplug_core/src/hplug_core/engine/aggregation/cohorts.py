"""Keeping a rule from learning at the nodes that were not observed.

A rule updates all its nodes at once. So nodes whose gaps differ are split into cohorts, each with
its own state, and a cohort skips its gaps. That is exact for any rule. It is spared for a rule
that `ignores_zero_rows`, which is shown zeros in the gaps instead.
"""

import attrs
import numpy as np

from hplug_core.plugins.component import Component
from hplug_core.protocols import Indices, Mask, OnlineAggregator, State

Rule = Component[OnlineAggregator]


@attrs.frozen(eq=False)
class Cohort:
    """Nodes that have had the same gaps, with the states of one rule for them."""

    nodes: Indices
    """Those that it forecasts."""
    places: Indices
    """The nodes that its states have a place for: the same, unless they cannot be cut down."""
    copies: list[State]

    def split(self, seen: Mask, state_by_node: bool) -> list["Cohort"]:
        """One cohort for each pattern of gaps. `seen` is (steps, all nodes)."""
        seen = seen[:, self.nodes]
        mixed = seen[seen.any(axis=1) & ~seen.all(axis=1)]
        if not len(mixed):
            return [self]
        pattern = np.unique(mixed, axis=1, return_inverse=True)[1].ravel()
        groups = [self.nodes[pattern == number] for number in range(pattern.max() + 1)]
        if not state_by_node:
            return [Cohort(nodes, self.places, self.copies) for nodes in groups]
        return [
            Cohort(nodes, nodes, [cut_state(state, self.columns(nodes)) for state in self.copies])
            for nodes in groups
        ]

    def columns(self, nodes: Indices) -> Indices:
        return np.searchsorted(self.places, nodes)


def needs_cohorts(rule: Rule, shared_features: bool) -> bool:
    """Zeros give each node features of its own, which is dear unless the replay takes gaps."""
    capabilities = rule.capabilities
    if not capabilities.ignores_zero_rows:
        return True
    return shared_features and not capabilities.accepts_missing_targets


def cut_state(state: State, rows: Indices) -> State:
    """These nodes' part of a state that is `state_by_node`. They go on sharing a lone row."""
    return {
        key: np.array(values) if np.shape(values)[:1] in ((), (1,)) else values[rows]
        for key, values in state.items()
    }
