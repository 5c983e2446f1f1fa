"""The regret bounds, in their sharp forms, and proof that the checks can fail."""

import attrs
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from aggregators import proofs
from aggregators.by_hand import REGRETS
from hplug_aggregators import (
    BOA,
    EWA,
    FTRL,
    OGD,
    FixedShare,
    MLPol,
    MLProd,
    NLRidge,
    Ridge,
    hplug_aggregators,
)
from hplug_core.testing import (
    ADVERSARIES,
    adversaries,
    check_regret_bound,
    contrarian,
    feature_rows,
    play,
)
from hplug_core.testing.games import play_together

RADII = st.sampled_from([None, 0.25, 1.0, 4.0])
PROVEN = [
    NLRidge(penalty=0.25),
    MLPol(bound=8),
    MLPol(bound=8, radius=1),
    BOA(bound=8),
    BOA(bound=8, radius=1),
]
ALSO_PROVEN = [EWA(), OGD(radius=2), OGD(rate=0.1), FTRL(), FTRL(regularizer="square", rate=0.01)]
ALSO_PROVEN += [FixedShare(rate=0.02, share=0.001)]


def frozen(cls):
    return type("Frozen", (cls,), {"update": lambda *_: None})


def flipped(cls):
    """Learns the opposite of what it is shown."""
    if cls is NLRidge:
        flip = {"update": lambda self, state, x, y: cls.update(self, state, x, -y)}
    else:
        flip = {"learn": lambda self, state, regrets: cls.learn(self, state, -regrets)}
    return type("Flipped", (cls,), flip)


def short(rule):
    return type(rule).__name__ + ("-lifted" if getattr(rule, "radius", None) else "")


@pytest.mark.parametrize("rule", [*PROVEN, MLPol(bound=1, prior=(1, 2, 7)), EWA(rate=1)], ids=short)
def test_no_game_breaks_a_declared_bound(rule):
    assert check_regret_bound(rule, examples=20)


@pytest.mark.parametrize("mutant", [frozen, flipped])
@pytest.mark.parametrize("rule", PROVEN, ids=short)
def test_the_same_search_catches_a_broken_rule(rule, mutant):
    with pytest.raises(AssertionError, match="but its regret_bound is"):
        check_regret_bound(mutant(type(rule))(**attrs.asdict(rule)), examples=20)


@pytest.mark.parametrize("rule", ALSO_PROVEN, ids=short)
def test_a_bound_for_data_of_any_size_holds_and_is_broken_by_learning_backwards(rule):
    assert check_regret_bound(rule, examples=4, steps=400)
    with pytest.raises(AssertionError, match="but its regret_bound is"):
        check_regret_bound(flipped(type(rule))(**attrs.asdict(rule)), examples=1, steps=400)


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, f) for name, (_, forms) in proofs.PROOFS.items() for f in forms],
    ids=str,
)
def test_a_theorem_and_each_step_of_its_proof_hold_and_the_adversaries_come_near(name, form):
    rule, nearest = hplug_aggregators()[name](**form), 0
    for regrets, weights in proofs.duels(rule, steps=600):
        theorem, step = proofs.PROOFS[name][0](rule, regrets, weights)
        assert proofs.holds(theorem)
        assert proofs.holds(step)
        nearest = max(nearest, theorem[0][-1] / theorem[1][-1])
    assert nearest > 0.3


def test_one_whole_step_of_a_known_bound_form_has_the_regrets_worked_by_hand():
    """The forecast is 3 and the slope is 1."""
    for rule in MLPol(bound=5), BOA(bound=1.5), EWA(rate=1), FixedShare(rate=1), OGD(rate=0.1):
        found, expected = (rule.start(1, 3) for _ in range(2))
        rule.update(found, np.array([[0.0, 2, 7]]), np.array([2.5]))
        rule.learn(expected, np.array(REGRETS[:1], float))
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], atol=1e-12)


@pytest.mark.parametrize(
    "rule",
    [MLPol(), BOA(), FixedShare(), MLProd(), Ridge(), BOA(bound=1, gradient=False)],
    ids=short,
)
def test_a_rule_without_a_theorem_claims_nothing(rule):
    assert not check_regret_bound(rule)


def test_the_declared_bounds_are_the_published_ones():
    x, y, w = np.tile([1.0, -1.0, 0.0], (100, 1)), np.ones(100), np.array([1.0, 0, 0])
    for radius, k in (None, 3), (1, 6):
        ml_pol = 8 * np.sqrt(k * 101 * (1 + np.log(101)))
        log_k, log_log = np.log(k), np.log(1 + np.log(100) / 2)
        growth = np.sqrt(2 * log_k) / (np.sqrt(2) - 1) + log_log / np.sqrt(log_k)
        boa = 8 * np.sqrt(101) * growth + 8 * (2 * log_k + 2 * log_log + 1)
        assert MLPol(bound=8, radius=radius).regret_bound(x, y, w) == pytest.approx(ml_pol)
        assert BOA(bound=8, radius=radius).regret_bound(x, y, w) == pytest.approx(boa)
        assert MLPol(bound=7.9, radius=radius).regret_bound(x, y, w) is None
    assert NLRidge(penalty=2).regret_bound(x, y, w) == pytest.approx(2 + np.log(1 + 200 / 2))


def test_an_unequal_prior_costs_ml_pol_its_least_weight_and_boa_its_theorem():
    x, y, w = np.tile([1.0, -1.0, 0.0], (100, 1)), np.ones(100), np.array([1.0, 0, 0])
    expected = 8 * np.sqrt(101 * (1 + np.log(101)) / 0.1)
    assert MLPol(bound=8, prior=(1, 2, 7)).regret_bound(x, y, w) == pytest.approx(expected)
    assert BOA(bound=8, prior=(1, 2, 7)).regret_bound(x, y, w) is None
    assert BOA(bound=8, prior=(2, 2, 2)).regret_bound(x, y, w) is not None


@pytest.mark.parametrize(
    ("rule", "bound"),
    [
        (EWA(rate=0.5), 2 * np.log(4) + 100),
        (EWA(), 20 * 2.5 * np.sqrt(np.log(4))),
        (FixedShare(rate=0.5, share=0.1), 2 * (np.log(4) - 99 * np.log(0.9)) + 100),
        (OGD(rate=0.5), 10 * (2 + 8)),
        (OGD(), 2 * 40),
        (FTRL(), (np.log(4) + np.sqrt(3)) * 40),
        (FTRL(rate=0.5, regularizer="square"), 2 + 400),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_other_bounds_are_the_documented_ones(rule, bound):
    assert rule.expert_bound(np.full(4, 0.25), steps=100, largest=2) == pytest.approx(bound)


def linearized_regrets(cls, x, opponents, radius):
    """Each game's regrets, (steps, experts), under the least bound that the data's size allows."""
    bound = 8 if radius is None else 4 * radius * (radius + 1)
    experts = x if radius is None else radius * np.hstack([x, -x])
    for game in play_together(cls(bound=bound, radius=radius), x, opponents):
        forecasts = game.forecasts[:, None]
        yield 2 * (forecasts - game.y[:, None]) * (forecasts - experts), bound


def assert_potential(regrets, bound):
    assert all(map(proofs.holds, proofs.ml_pol(MLPol(bound=bound), regrets, None)))


def assert_per_expert(regrets, bound):
    steps, spread = np.arange(1, len(regrets) + 1), bound**2 + np.cumsum(regrets**2, axis=0)
    growth = regrets.shape[1] * (1 + np.log1p(steps))
    assert (regrets.cumsum(axis=0) <= np.sqrt(growth[:, None] * spread)).all()


def assert_exponential_potential(regrets, bound):
    assert all(map(proofs.holds, proofs.boa(BOA(bound=bound), regrets, None)))


SHARP = [(MLPol, assert_potential), (MLPol, assert_per_expert), (BOA, assert_exponential_potential)]


def search(cls, claim, radii):
    @settings(max_examples=40, phases=[Phase.generate], report_multiple_bugs=False)
    @given(feature_rows(max_steps=120), adversaries(), radii)
    def holds_at_every_step(x, adversary, radius):
        for run in linearized_regrets(cls, x, [adversary, *ADVERSARIES], radius):
            claim(*run)

    holds_at_every_step()


@pytest.mark.parametrize(("cls", "claim"), SHARP)
def test_the_sharp_forms_hold_at_every_step(cls, claim):
    search(cls, claim, RADII)


@pytest.mark.parametrize("radius", [None, 1.0])
@pytest.mark.parametrize("mutant", [frozen, flipped])
@pytest.mark.parametrize(("cls", "claim"), SHARP)
def test_the_sharp_forms_catch_a_broken_rule(cls, claim, mutant, radius):
    with pytest.raises(AssertionError):
        search(mutant(cls), claim, st.just(radius))


@pytest.mark.parametrize("radius", [None, 2.0])
@pytest.mark.parametrize("cls", [MLPol, BOA])
def test_the_sharp_forms_hold_through_a_long_run(cls, radius):
    x = np.random.default_rng(0).uniform(-1, 1, size=(3000, 3))
    for run in linearized_regrets(cls, x, ADVERSARIES, radius):
        for claim in (claim for owner, claim in SHARP if owner is cls):
            claim(*run)


def nl_ridge_margins(rule, game):
    """The regret less the penalty at the hardest weights, and the two bounds on it."""
    (steps, k), penalty = game.x.shape, rule.penalty
    u = np.linalg.solve(penalty * np.eye(k) + game.x.T @ game.x, game.x.T @ game.y)
    size = max(np.abs(game.x).max(), np.abs(game.y).max())
    sharp = rule.regret_bound(game.x, game.y, u) - penalty * u @ u
    plain = k * size**2 * np.log1p(size**2 * steps / penalty)
    return game.regret(u) - penalty * u @ u, sharp, plain


@settings(max_examples=60)
@given(feature_rows(), adversaries(), st.sampled_from(NLRidge.grid["penalty"]), st.floats(0.1, 10))
def test_nl_ridge_stays_within_both_forms_of_its_bound(x, adversary, penalty, size):
    rule = NLRidge(penalty=penalty)
    for game in play(rule, x, [adversary, contrarian], size):
        excess, sharp, plain = nl_ridge_margins(rule, game)
        assert excess <= sharp + 1e-9
        assert sharp <= plain + 1e-9


def test_the_contrarian_all_but_attains_nl_ridges_bound():
    rule, x = NLRidge(penalty=1024), np.random.default_rng(0).uniform(-1, 1, size=(1000, 3))
    excess, sharp, _ = nl_ridge_margins(rule, *play(rule, x, [contrarian]))
    assert 0.999 * sharp < excess <= sharp


@pytest.mark.parametrize("mutant", [frozen, flipped])
def test_even_the_looser_form_catches_a_broken_nl_ridge(mutant):
    rule = mutant(NLRidge)(penalty=1)
    margins = [nl_ridge_margins(rule, game) for game in play(rule, np.ones((50, 2)))]
    assert any(excess > plain for excess, _, plain in margins)
