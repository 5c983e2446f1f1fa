"""Whether one forecast beats another: the test of Diebold and Mariano (1995), with HAC errors."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from hplug_core.protocols import Array

SIZE = 0.05
"""The test's size, and one less the coverage of its interval."""
LEAST_BLOCKS = 5
ROUNDING = 1e-9
"""Losses that differ by less than this share of their mean differ by rounding alone."""


class Gain(NamedTuple):
    """The share of the reference's loss that is saved. NaN stands for what cannot be known."""

    gain: float = math.nan
    gain_low: float = math.nan
    gain_high: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan


def diebold_mariano(reference: Array, losses: Array, block: int) -> Gain:
    """Test, on both sides, that two series of losses have the same mean. NaN steps are left out.

    The differences are summed over n blocks of `block` steps. The variance is Newey and West's
    over those sums, with the wide bandwidth 1.3 √n of Lazarus, Lewis, Stock and Watson (2018).
    So wide a window biases the estimate and makes it noisy: the bias is divided out, and the
    statistic is held to Student's t with the window's equivalent degrees of freedom.
    """
    seen = ~np.isnan(reference - losses)
    if not seen.any() or not (scale := reference[seen].mean()) > 0:
        return Gain()
    saved = (reference - losses)[seen] / scale
    gain = float(saved.mean())
    if np.abs(saved).max() < ROUNDING:
        return Gain(0.0, 0.0, 0.0, 0.0, 1.0)
    blocks = np.unique(np.flatnonzero(seen) // block, return_inverse=True)[1]
    sums = np.bincount(blocks, saved - gain)
    if len(sums) < LEAST_BLOCKS:
        return Gain(gain)

    bandwidth = math.ceil(1.3 * math.sqrt(len(sums)))
    share = bandwidth / len(sums)
    # Bartlett's weights on the autocovariances come to squaring the sums over a sliding window.
    windows = np.convolve(sums, np.ones(bandwidth))
    variance = float(windows @ windows) / bandwidth / (1 - share + share**2 / 3)
    error = max(math.sqrt(variance) / len(saved), ROUNDING)
    freedom = 1.5 / share
    margin = error * float(stdtrit(freedom, 1 - SIZE / 2))
    p_value = 2 * float(stdtr(freedom, -abs(gain / error)))
    return Gain(gain, gain - margin, min(gain + margin, 1.0), gain / error, p_value)


def significance_table(losses: pd.DataFrame, block: int) -> pd.DataFrame:
    """Test each strategy against the benchmark. `losses` has a column per strategy and level."""
    rows = [
        (
            strategy,
            level,
            *diebold_mariano(base.to_numpy(), losses[strategy, level].to_numpy(), block),
        )
        for strategy in losses.columns.unique("strategy").drop("benchmark")
        for level, base in losses["benchmark"].items()
    ]
    table = pd.DataFrame(rows, columns=["strategy", "level", *Gain._fields])
    return table.assign(significant=table["p_value"] < SIZE)
