"""How far each member of the weather moves the forecasts, for paths to follow."""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.protocols import Array
from hplug_core.time.lanes import Rows

MOST_SHARE = 0.95
"""Of the spread. Members that differ by more than the errors bear out are drawn together."""


@attrs.frozen(eq=False)
class MemberMoves:
    """Some rows' members, less their mean, in the order of their issues and then of their steps."""

    rows: Rows
    moves: Array  # (rows, members, nodes), NaN past the number that a row's issue has

    @staticmethod
    def join(lanes: Sequence["MemberMoves"]) -> "MemberMoves":
        rows = Rows.join([lane.rows for lane in lanes])
        count = max(lane.moves.shape[1] for lane in lanes)
        padded = [
            np.pad(
                lane.moves,
                [(0, 0), (0, count - lane.moves.shape[1]), (0, 0)],
                constant_values=np.nan,
            )
            for lane in lanes
        ]
        order = np.lexsort((rows.targets, rows.issued))
        return MemberMoves(rows[order], np.concatenate(padded)[order])

    def followed(self, rows: Rows, spread: Array, count: int) -> tuple[Array, Array]:
        """For one issue: the moves of `count` scenarios, and the spread that is left for the rest.

        The moves are (rows, scenarios, nodes). Scenario n follows member n, round and round.
        """
        first, stop = np.searchsorted(self.rows.issued, rows.issued[0] + np.arange(2))
        held = np.isin(self.rows.targets[first:stop], rows.targets)
        members = self.moves[first:stop][held]
        members = members[:, ~np.isnan(members).all(axis=(0, 2))]
        moves = np.zeros((len(rows), max(members.shape[1], 1), spread.shape[1]))
        if members.size:
            moves[np.isin(rows.targets, self.rows.targets[first:stop])] = np.nan_to_num(members)
        size = np.sqrt(2 / np.pi * (moves**2).mean(axis=1))  # As a mean absolute error.
        kept = np.minimum(size, MOST_SHARE * spread)
        moves *= np.divide(kept, size, out=np.zeros(size.shape), where=size > 0)[:, None]
        return moves[:, np.arange(count) % moves.shape[1]], np.sqrt(spread**2 - kept**2)
