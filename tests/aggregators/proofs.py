"""The convex rules' theorems, in terms of the regrets that a game really had.

Each proof adds up one inequality per step, and each function here gives both: the `theorem`, which
a rule breaks only by losing much, and the `step`, which a rule with other weights breaks at once.
Both are pairs of arrays, of which the first may not exceed the second. `r` is (steps, experts),
and `w` has the weights before each step and after the last.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hplug_core.rules.shifting import best_sequence
from hplug_core.testing import ADVERSARIES


class Proof(NamedTuple):
    theorem: tuple
    step: tuple


def sums(values):
    """Running sums from 0, so that [:-1] is before each step and [1:] is after it."""
    return np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)


def column(values):
    return values[:, None]


def inverse_root(spread):
    return 1 / np.sqrt(np.where(spread > 0, spread, np.inf))


def ml_pol(rule, r, w):
    """Σ max(R, 0)² / (B + V) is at most the sum of Σ r² / (B + V), with each step's old B + V."""
    ceiling = np.maximum.accumulate(np.append(0, (r**2).max(axis=1)))
    scale = inverse_root((rule.bound**2 if rule.bound else column(ceiling)) + sums(r**2)) ** 2
    old = np.where(scale[:-1] > 0, scale[:-1], scale[1:])
    gains, added = np.maximum(sums(r), 0) ** 2, (r**2 * old).sum(axis=1)
    return Proof(
        theorem=((gains * scale).sum(axis=1), sums(added)),
        step=((gains[1:] * old).sum(axis=1), (gains[:-1] * old).sum(axis=1) + added),
    )


def boa(rule, r, w):
    """The mean of exp(ηQ) grows only as the rates fall."""
    rate = inverse_root(np.maximum(4 * rule.bound**2, sums(r**2) / np.log(max(r.shape[1], 2))))
    rate[0] = 0
    corrected = sums(r - rate[:-1] * r**2)
    potential = np.exp(rate * corrected).mean(axis=1)
    return Proof(
        theorem=(potential[1:], potential[1] + sums((1 - rate[2:] / rate[1:-1]).mean(axis=1))),
        step=(np.exp(rate[:-1] * corrected[1:]).mean(axis=1), potential[:-1]),
    )


def exponential(r, fixed, spread, tuning, growth):
    """Hoeffding's lemma, for a `fixed` rate or one of ``tuning / sqrt(spread)``."""
    regret, spans = sums(r), np.ptp(r, axis=1) ** 2 / 8
    rate = np.full(len(r), fixed) if fixed else tuning * inverse_root(spread[:-1])
    before, after = (logsumexp(column(rate) * part, axis=1) for part in (regret[:-1], regret[1:]))
    cost = np.log(r.shape[1])
    bound = cost / fixed + fixed * sums(spans) if fixed else growth * np.sqrt(spread)
    return Proof((regret.max(axis=1), bound), (after, before + rate**2 * spans))


def ewa(rule, r, w):
    root = np.sqrt(np.log(r.shape[1]))
    growth = root + max(1.5 * root, np.sqrt(3))
    return exponential(r, rule.rate, sums((r**2).max(axis=1)), root, growth)


def ftrl(rule, r, w):
    regret, squares, k = sums(r), (r**2).sum(axis=1), r.shape[1]
    if rule.regularizer == "entropy":
        return exponential(r, rule.rate, sums(squares), 1, np.log(k) + np.sqrt(3))
    rate = np.full(len(r), rule.rate) if rule.rate else inverse_root(sums(squares)[:-1])

    def best(pull):
        """The most that ``w·pull - |w - prior|² / 2`` can be, with the level found by halving."""
        low, high = pull.max(axis=1) - 1, pull.max(axis=1)
        for _ in range(55):
            weights = np.maximum(pull - column(middle := (low + high) / 2), 0)
            over = weights.sum(axis=1) > 1
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        return (weights * pull - (weights - 1 / k) ** 2 / 2).sum(axis=1)

    before, after = (best(column(rate) * part) for part in (regret[:-1], regret[1:]))
    if rule.rate:
        bound = 1 / rule.rate + rule.rate * sums(squares) / 2
    else:
        bound = (1 + np.sqrt(3)) * np.sqrt(sums(squares))
    return Proof((regret.max(axis=1), bound), (after, before + rate**2 * squares / 2))


def fixed_share(rule, r, w):
    """The regret is against the best sequence of experts with 0 to 12 shifts."""
    (steps, k), share, rate, spans = r.shape, rule.share, rule.rate, np.ptp(r, axis=1) ** 2 / 8
    regret = -best_sequence(-r, 12)[1]
    cost = np.log(k) + np.arange(len(regret)) * np.log(k / share) - (steps - 1) * np.log1p(-share)
    least = share / k + (1 - share) * w[:-1] * np.exp(rate * r - column(rate**2 * spans))
    return Proof((regret, cost / rate + rate * spans.sum()), (least, w[1:]))


def ogd(rule, r, w):
    """A step brings the weights nearer to each expert, by as much as it had regret."""
    squares = (r**2).sum(axis=1)
    rate = (
        rule.rate / np.sqrt(np.arange(len(r)) + 1) if rule.rate else inverse_root(squares.cumsum())
    )
    distance = column((w**2).sum(axis=1)) - 2 * w + 1
    return Proof(
        theorem=(rate * r.cumsum(axis=0).max(axis=1), 1 + rate * np.cumsum(rate * squares / 2)),
        step=(distance[1:] + 2 * column(rate) * r, distance[:-1] + column(rate**2 * squares)),
    )


PROOFS = {
    "ml-pol": (ml_pol, [{}, {"bound": 8}]),
    "boa": (boa, [{"bound": 8}]),
    "ewa": (ewa, [{}, {"rate": 0.02}]),
    "fixed-share": (fixed_share, [{"rate": 0.05, "share": 0.002}]),
    "ogd": (ogd, [{}, {"rate": 0.05}]),
    "ftrl": (ftrl, [{}, {"regularizer": "square"}, {"regularizer": "square", "rate": 0.01}]),
}
"""Each rule's proof, and the forms that it covers for data within ±1."""


def duels(rule, steps):
    """The regrets and weights of each adversary's game on each kind of experts."""
    random = np.random.default_rng(0)
    signs, noise = random.choice([-1.0, 1.0], (steps, 1)), random.uniform(-1, 1, (steps, 3))
    kinds = [
        signs * [1, -1, 1],  # As far apart as can be.
        signs * [1, -1, 0] + [0, 0, 0.05],  # One stays near the forecast, so that its V is small.
        noise,
        noise * np.geomspace(1e-3, 1, steps)[:, None],  # The scale learned so far is too small.
    ]
    opponents = [*ADVERSARIES, lambda step, x, forecast: 0.2 + 0.8 * np.sign(noise[step, 0])]
    x, opponents = np.stack(kinds, axis=1).repeat(len(opponents), axis=1), opponents * len(kinds)
    state, regrets, weights = rule.start(len(opponents), 3), [], []
    for step, rows in enumerate(x):
        weights.append(rule.weights(state, rows).copy())
        forecasts = np.vecdot(weights[-1], rows)
        y = np.array(
            [move(step, *own) for move, *own in zip(opponents, rows, forecasts, strict=True)]
        )
        regrets.append(2 * column(forecasts - y) * (column(forecasts) - rows))
        rule.update(state, rows, y)
    weights.append(rule.weights(state, x[-1]))
    return zip(np.swapaxes(regrets, 0, 1), np.swapaxes(weights, 0, 1), strict=True)


def holds(pair):
    value, limit = pair
    return bool((value <= limit + 1e-9 * (1 + np.abs(limit))).all())


def broken(name, rule, steps):
    """Which of "theorem" and "step" some game refutes."""
    proofs = [PROOFS[name][0](rule, r, w) for r, w in duels(rule, steps)]
    return {part for part in Proof._fields if not all(holds(getattr(p, part)) for p in proofs)}
