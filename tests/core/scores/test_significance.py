"""The Diebold-Mariano test."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from hplug_core.scores.significance import diebold_mariano


def persistent_noise(rng, runs, days=92, slots=24):
    """Noise that a day hardly forgets, on which a plain t-test rejects most of the time."""
    return lfilter([1], [1, -0.97], rng.normal(size=(runs, days * slots)))


def test_equal_forecasts_are_told_apart_one_time_in_twenty_despite_autocorrelation():
    noise = persistent_noise(np.random.default_rng(0), 1500)
    reference = np.full(noise.shape[1], 100.0)
    p_values = np.array([diebold_mariano(reference, reference + row, 24).p_value for row in noise])
    assert 0.03 < (p_values < 0.05).mean() < 0.075


def test_a_real_gain_is_found_and_its_interval_covers_it():
    noise = persistent_noise(np.random.default_rng(1), 300)
    reference = np.full(noise.shape[1], 100.0)
    found = [diebold_mariano(reference, 96 + row, 24) for row in noise]
    assert np.mean([test.p_value < 0.05 and test.statistic > 0 for test in found]) > 0.95
    assert np.mean([test.gain_low < 0.04 < test.gain_high for test in found]) > 0.9


def test_the_statistic_is_that_of_a_regression_on_a_constant_with_the_bias_removed():
    reference, losses = np.random.default_rng(2).gamma(2, size=(2, 100))
    fit = sm.OLS(reference - losses, np.ones(100)).fit(cov_type="HAC", cov_kwds={"maxlags": 12})
    expected = fit.tvalues[0] * np.sqrt(1 - 0.13 + 0.13**2 / 3)
    assert diebold_mariano(reference, losses, 1).statistic == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_does_not_matter(unit):
    reference, losses = np.random.default_rng(3).gamma(2, size=(2, 200))
    expected = diebold_mariano(reference, losses, 4)
    assert_allclose(diebold_mariano(unit * reference, unit * losses, 4), expected)


def test_rounding_is_never_significant():
    reference = np.random.default_rng(4).gamma(2, size=200)
    assert diebold_mariano(reference, reference * (1 - 1e-15), 4).p_value == 1


def test_too_few_observed_blocks_give_a_gain_but_no_test():
    reference = np.r_[np.full(96, 2.0), np.full(960, np.nan)]
    found = diebold_mariano(reference, reference / 2, 24)
    assert found.gain == 0.5
    assert np.isnan(found[1:]).all()


def test_a_reference_with_no_error_gives_no_gain():
    assert np.isnan(diebold_mariano(np.zeros(50), np.ones(50), 1)).all()
