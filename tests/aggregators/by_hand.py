"""A few steps of every form of every rule, worked out from the formulas in their docstrings."""

import numpy as np
from numpy import array, exp, log, sqrt

# These leave R = (2, 3, -3) and V = (10, 5, 17). The steps' largest squares are 16 and 4.
REGRETS = (3, 1, -4), (-1, 2, 1)
ROWS = ((2,), 4), ((1,), 3)


def tilted(rates, corrected):
    return array(rates) * exp(array(rates) * corrected)


def shared(weights, factors):
    """A quarter goes back to the equal prior."""
    return 1 / 12 + 3 / 4 * array(weights) * factors / (array(weights) @ factors)


TUNED, FIRST, SECOND = sqrt(2 * log(12) / 16), 1 / sqrt(26), 1 / sqrt(32)
LATE, STEP = sqrt(log(2) / (4 + 7.61)), 0.1 / sqrt(2)

# fmt: off
CONVEX = [
    # The rule, its parameters, each step's regrets, and the weights after them, up to a factor.
    ("ml-pol", {}, REGRETS, [2 / (16 + 10), 3 / (16 + 5), 0]),
    ("ml-pol", {"bound": 5}, REGRETS, [2 / (25 + 10), 3 / (25 + 5), 0]),
    ("ml-pol", {"bound": 5, "prior": (3, 1, 1)}, REGRETS, [3 * 2 / 35, 3 / 30, 0]),
    # The first rates are 1/3, 1/3 and sqrt(ln 3 / 16), and they correct the second step.
    ("boa", {"bound": 1.5}, REGRETS,
     tilted([sqrt(log(3) / 10), 1 / 3, sqrt(log(3) / 17)],
            [2 - 1 / 3, 3 - 4 / 3, -3 - sqrt(log(3) / 16)])),
    ("boa", {}, REGRETS,
     tilted(1 / sqrt([22, 11, 37.4]),
            [2 - 9 / sqrt(19.8) - 1 / sqrt(22), 3 - 1 / sqrt(2.2) - 4 / sqrt(11),
             -3 - 16 / sqrt(35.2) - 1 / sqrt(37.4)])),
    # B is 4, so each rate is 1/4 until B + V passes 16 ln 2, as the first expert's does.
    ("ml-prod", {}, [(2, -2), (1.9, -1)],
     tilted([LATE, 1 / 4],
            [4 * log(1.5) + log(1 + 1.9 * LATE) / LATE, 4 * log(0.5) + 4 * log(0.75)])),
    ("ewa", {"rate": log(2), "prior": (3, 1, 1)}, REGRETS, [3 * 4, 8, 1 / 8]),
    ("ewa", {}, REGRETS, exp(sqrt(log(3) / (16 + 4)) * array([2, 3, -3]))),
    ("fixed-share", {"rate": log(2), "share": 0.25}, REGRETS,
     shared(shared([1, 1, 1], [8, 2, 1 / 16]), [1 / 2, 4, 2])),
    # S is 16, and then 12 + 4.
    ("fixed-share", {"share": 0.25}, REGRETS,
     shared(shared([1, 1, 1], exp(TUNED * array([3, 1, -4]))), exp(TUNED * array([-1, 2, 1])))),
    # The first step lands on (0.6, 0.4, 0). The second's regrets are lowered by their mean, 2/3.
    ("ogd", {"rate": 0.1}, REGRETS, [0.6 - 5 * STEP / 3, 0.4 + 4 * STEP / 3, STEP / 3]),
    ("ogd", {}, REGRETS, [0.5 + FIRST - 5 * SECOND / 3, 0.5 - FIRST + 4 * SECOND / 3, SECOND / 3]),
    ("ftrl", {"prior": (3, 1, 1)}, REGRETS, [3, 1, 1] * exp(array([2, 3, -3]) / sqrt(32))),
    # (0.6, 0.2, 0.2) + R / 10 is (0.8, 0.5, -0.1), which is lowered by 0.15.
    ("ftrl", {"regularizer": "square", "rate": 0.1, "prior": (3, 1, 1)}, REGRETS, [0.65, 0.35, 0]),
]
LINEAR = [
    # The rule, its parameters, each step's x and y, and the weights for features of 3.
    ("ridge", {"penalty": 2, "forgetting": 0.5, "prior": (1,)}, ROWS,
     [(8 / 2 + 3 + 2 * 1) / (4 / 2 + 1 + 2)]),
    ("nl-ridge", {"penalty": 4}, ROWS, [(8 + 3) / (4 + 4 + 1 + 9)]),
    # With s = 2 the gain is (3/7, 0). After the zeros P is diag(13/14, 7/2), and then s is 3/2.
    ("kalman", {"variance": 3, "drift": 0.25, "prior": (1, 0)},
     [((2, 0), 6), ((0, 0), 9), ((1, 1), 5)],
     [19 / 7 + 16 / 7 * 13 / 83, 16 / 7 * 49 / 83]),
]
# fmt: on


def assert_steps(name, cls):
    for _, parameters, regrets, mass in (case for case in CONVEX if case[0] == name):
        rule = cls(**parameters)
        state = rule.start(1, len(mass))
        for row in regrets:
            rule.learn(state, array([row], float))
        weights = rule.weights(state, np.ones((1, len(mass))))
        np.testing.assert_allclose(weights[0], array(mass) / sum(mass), atol=1e-12, rtol=0)
    for _, parameters, rows, expected in (case for case in LINEAR if case[0] == name):
        rule = cls(**parameters)
        state = rule.start(1, len(expected))
        for x, y in rows:
            rule.update(state, array([x], float), array([y], float))
        weights = rule.weights(state, np.full((1, len(expected)), 3.0))
        np.testing.assert_allclose(weights[0], expected, atol=1e-12, rtol=0)
