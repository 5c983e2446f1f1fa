import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_aggregators import BOA, MLPol
from hplug_core import InputError, PluginError, mix
from hplug_core.runtime.notices import collect_notices

RANDOM = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=80)
Y = pd.Series(10 + RANDOM.normal(size=80), DAYS)
NOISE = RANDOM.normal([0.5, -1, 2], 0.5, size=(80, 3))
EXPERTS = pd.DataFrame(Y.to_numpy()[:, None] + NOISE, DAYS, ["gam", "ar", "forest"])


def test_forecasts_are_the_named_weights_applied_to_the_experts():
    result = mix(EXPERTS, Y)
    np.testing.assert_allclose(result.forecasts, (result.weights * EXPERTS).sum(axis=1))
    np.testing.assert_allclose(result.weights.sum(axis=1), 1)
    assert result.weights.min(axis=None) >= 0
    assert result.calibration.shape == (80, 0)


def test_a_radius_allows_signed_weights():
    assert mix(EXPERTS, EXPERTS.gam - EXPERTS.forest, radius=2).next_weights["forest"] < 0


def test_rows_are_aligned_by_label_in_any_order():
    shuffled = mix(EXPERTS.sample(frac=1, random_state=0), Y[::-1])
    pd.testing.assert_frame_equal(shuffled.weights, mix(EXPERTS, Y).weights, check_freq=False)


def test_nullable_columns_are_read_as_floats():
    experts = EXPERTS.assign(ar=EXPERTS.ar[5:])
    nullable = mix(experts.astype("Float64"), Y.astype("Float64"))
    pd.testing.assert_frame_equal(nullable.weights, mix(experts, Y).weights)


def test_a_delay_uses_the_undelayed_weights_later():
    prompt, late = mix(EXPERTS, Y).weights, mix(EXPERTS, Y, delay=7).weights
    np.testing.assert_array_equal(late[6:], prompt[:-6])


@pytest.mark.parametrize("delay", [1, 4])
def test_nothing_is_known_of_an_observation_until_the_delay_has_passed(delay):
    before, after = (
        mix(EXPERTS, y, "ewa", rate=[0.01, 1], delay=delay).forecasts
        for y in (Y, Y.mask(DAYS[40] <= DAYS, -Y))
    )
    assert (before != after).argmax() == 40 + delay


@pytest.mark.parametrize("delay", [1, 3, 200])
@pytest.mark.parametrize("rule", ["boa", "ridge"])
def test_the_next_weights_are_those_that_the_next_row_gets(rule, delay):
    expected = mix(EXPERTS, Y, rule, delay=delay).weights.iloc[-1]
    found = mix(EXPERTS[:-1], Y, rule, delay=delay).next_weights
    pd.testing.assert_series_equal(found, expected, check_names=False)


@pytest.mark.parametrize("rule", ["fixed-share", "ridge"])
def test_a_step_without_y_or_without_any_expert_teaches_nothing(rule):
    experts = EXPERTS.drop(DAYS[20]).reindex(DAYS)
    result = mix(experts, Y.drop(DAYS[10]), rule)
    expected = mix(EXPERTS.drop(DAYS[[10, 20]]), Y, rule).forecasts
    np.testing.assert_array_equal(result.forecasts[expected.index], expected)
    assert list(DAYS[result.forecasts.isna()]) == [DAYS[20]]
    assert result.weights.loc[DAYS[20]].isna().all()


def test_an_expert_neither_counts_nor_gains_regret_while_it_sleeps():
    result = mix(EXPERTS.assign(ar=EXPERTS.ar[30:]), Y)
    assert not result.weights.ar[:30].any()
    excess = (result.forecasts - Y) ** 2 - (result.experts.ar - Y) ** 2
    np.testing.assert_allclose(result.expert_regrets().ar, excess.fillna(0).cumsum())


def test_a_list_follows_the_value_that_has_lost_least_under_the_rules_loss():
    rates, options = [1e-4, 0.5, 100], {"loss": "pinball", "quantile": 0.9}
    alone = pd.DataFrame({r: mix(EXPERTS, Y, "ewa", rate=r, **options).forecasts for r in rates})
    errors = alone.sub(Y, axis=0)
    best = np.maximum(0.1 * errors, -0.9 * errors).cumsum().shift(fill_value=0).idxmin(axis=1)
    result = mix(EXPERTS, Y, "ewa", rate=rates, **options)
    assert best.nunique() > 1
    assert result.calibration.rate.tolist() == best.tolist()
    assert result.forecasts.tolist() == [alone.at[day, rate] for day, rate in best.items()]


def test_a_choice_on_the_edge_of_its_grid_is_reported():
    with collect_notices() as notices:
        mix(EXPERTS, Y, "ewa", rate=[1e-6, 1e-5, 1e-4])
    assert notices == ["rate ended at 0.0001, the edge of its grid. A wider list may do better."]


@pytest.mark.parametrize("delay", [1, 3])
def test_an_extended_list_gains_values_that_have_run_from_the_start(delay):
    with collect_notices() as notices:
        result = mix(EXPERTS, Y, "ewa", rate=[1e-5, 1e-4, 1e-3], extend=True, delay=delay)
    rates = result.calibration.rate
    assert not notices
    assert rates.iloc[-1] > 0.05
    np.testing.assert_allclose(rates, 10 ** np.log10(rates).round())
    for rate in rates.unique():
        alone = mix(EXPERTS, Y, "ewa", rate=rate, delay=delay).forecasts
        assert result.forecasts[rates == rate].equals(alone[rates == rate])


def test_a_growing_grid_does_not_look_ahead():
    whole = mix(EXPERTS, Y, "ewa", rate=[1e-5, 1e-4], extend=True, delay=2).forecasts
    for rows in range(3, 12):
        part = mix(EXPERTS[:rows], Y[: rows - 2], "ewa", rate=[1e-5, 1e-4], extend=True, delay=2)
        assert part.forecasts.equals(whole[:rows])


def test_a_list_grows_no_further_than_its_parameter_may():
    result = mix(EXPERTS, Y, "ridge", penalty=0.1, forgetting=[0.2, 0.4], extend=True)
    assert result.calibration.forgetting.iloc[-1] == 0.8


@pytest.mark.parametrize("rule", ["ridge", "nl-ridge", "kalman"])
def test_a_rules_own_grid_is_free_of_units(rule):
    experts = EXPERTS.mul(DAYS[1] < DAYS, axis=0)  # Like solar power, it starts at zero.
    expected = mix(experts, Y, rule).forecasts
    for unit in 1e-9, 3e7:
        np.testing.assert_allclose(mix(unit * experts, unit * Y, rule).forecasts / unit, expected)


@pytest.mark.parametrize(("rule", "key"), [("ridge", "penalty"), ("kalman", "drift")])
def test_a_rules_own_grid_grows_to_suit_errors_that_are_small_beside_the_load(rule, key):
    result = mix(EXPERTS + 1000, Y + 1000, rule)
    fixed = (mix(EXPERTS + 1000, Y + 1000, rule, **{key: 4.0**n}) for n in range(-8, 9))
    least = min(((other.forecasts - other.y)[40:] ** 2).mean() for other in fixed)
    assert ((result.forecasts - result.y)[40:] ** 2).mean() < 1.1 * least


def test_a_penalty_that_is_given_is_in_the_datas_own_unit():
    assert set(mix(EXPERTS, Y, "ridge", penalty=[1, 100]).calibration.penalty) == {1, 100}


def test_awake_of_zero_is_sleep_and_a_fraction_lies_between():
    awake = pd.DataFrame({"ar": np.arange(80) % 2}, DAYS)
    asleep = mix(EXPERTS.assign(ar=EXPERTS.ar[1::2]), Y)
    assert mix(EXPERTS, Y, awake=awake).weights.equals(asleep.weights)
    half = mix(EXPERTS, Y, awake=0 * awake + 0.5)
    np.testing.assert_allclose(half.weights.iloc[0], [0.4, 0.2, 0.4])
    excess = (half.forecasts - Y) ** 2 - (EXPERTS.ar - Y) ** 2
    np.testing.assert_allclose(half.expert_regrets().ar, excess.cumsum() / 2)


def test_a_confidence_that_all_share_only_slows_the_learning():
    found = mix(EXPERTS, Y, "ewa", rate=0.2, awake=0 * EXPERTS + 0.25).weights
    np.testing.assert_allclose(found, mix(EXPERTS, Y, "ewa", rate=0.05).weights)


@pytest.mark.parametrize("gradient", [True, False])
def test_an_own_loss_acts_as_the_built_in_that_it_equals(gradient):
    own, named = (
        mix(EXPERTS, Y[:70], "ewa", rate=[0.1, 1, 10], loss=loss, gradient=gradient)
        for loss in (lambda forecast, y: np.abs(forecast / y - 1), "percentage")
    )
    np.testing.assert_allclose(own.weights, named.weights, atol=1e-7)
    np.testing.assert_allclose(own.regret("expert"), named.regret("expert"), atol=1e-7)


def test_ridge_shrinks_to_the_mean_unless_given_a_prior():
    np.testing.assert_allclose(mix(EXPERTS, Y, "ridge").weights.iloc[0], 1 / 3)
    assert not mix(EXPERTS, Y, "ridge", prior=[0, 0, 0]).weights.iloc[0].any()


def test_a_prior_may_name_the_experts():
    weights = mix(EXPERTS, Y, prior={"forest": 5, "ar": 2, "gam": 1}).weights
    assert weights.iloc[0].tolist() == [1 / 8, 2 / 8, 5 / 8]


def test_a_rule_may_be_a_name_a_class_or_an_instance():
    expected = mix(EXPERTS, Y, "boa", bound=50).forecasts
    assert mix(EXPERTS, Y, BOA, bound=50).forecasts.equals(expected)
    assert mix(EXPERTS, Y, BOA(bound=50)).forecasts.equals(expected)


def test_regret_is_measured_in_the_rules_own_loss():
    result = mix(EXPERTS, Y, loss="absolute")
    least = EXPERTS.sub(Y, axis=0).abs().sum().min()
    total = (result.forecasts - Y).abs().sum()
    assert result.regret("expert").iloc[-1] == pytest.approx(total - least)
    assert result.regret().iloc[-1] > total - least


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rule": "mlpol"}, 'Did you mean "ml-pol"'),
        ({"radus": 1}, 'Did you mean "radius"'),
        ({"rule": MLPol(), "radius": 1}, "already built"),
        ({"loss": "huber"}, 'loss "huber" is unknown'),
        ({"loss": lambda f, y: 1.0}, r"gave shape \(\)"),
        ({"loss": lambda f, y: np.inf * y}, "gave NaN or infinity"),
        ({"loss": lambda f: f}, "raised TypeError"),
        ({"awake": EXPERTS}, 'from 0 to 1 for every row of experts, unlike its "gam"'),
        ({"awake": 0 * EXPERTS[1:]}, "for every row"),
        ({"awake": (0 * Y).to_frame("gbm")}, 'awake has "gbm"'),
        ({"awake": 0 * EXPERTS + 0.5, "rule": "ridge"}, "awake has fractions"),
        ({"delay": 0}, "delay must be"),
        ({"delay": "24h"}, "delay must be"),
        ({"prior": {"gam": 1, "ar": 1}}, 'only one has "forest"'),
        ({"loss": "pinball", "quantile": [0.1, 0.9]}, "cannot be calibrated"),
        ({"y": Y.to_numpy()}, "y must be a pandas Series"),
        ({"y": Y.reset_index(drop=True)}, "shares no index label"),
        ({"y": Y.tz_localize("UTC")}, "shares no index label"),
        ({"y": pd.concat([Y, Y[:1]])}, "repeats the index labels"),
        ({"experts": EXPERTS.gam}, "experts must be a pandas DataFrame"),
        ({"experts": EXPERTS[[]]}, "experts is empty"),
        ({"experts": EXPERTS.assign(day="Monday")}, 'numbers, unlike "day"'),
        ({"experts": EXPERTS.assign(ar=np.inf)}, 'infinite values in "ar"'),
        ({"experts": EXPERTS.assign(ar=EXPERTS.ar[:9]), "rule": "ridge"}, "cannot let an expert"),
        ({"experts": EXPERTS.assign(ar=EXPERTS.ar[1:]), "rule": "nl-ridge"}, "cannot let an"),
    ],
)
def test_bad_input_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        mix(**{"experts": EXPERTS, "y": Y} | given)


@pytest.mark.parametrize(
    ("weights", "message"), [(np.ones(3), "of shape"), (np.full((1, 3), np.nan), "with NaN")]
)
def test_a_rule_that_breaks_the_protocol_is_blamed(weights, message):
    @attrs.frozen
    class Broken(MLPol):
        def weights(self, state, x):
            return weights

    with pytest.raises(PluginError, match=f"Broken.* gave weights {message}"):
        mix(EXPERTS[:1], Y.mask(Y > 0), Broken)
