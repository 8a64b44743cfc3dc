"""Each date's law, given the dates some way before it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from tests.support import HandCIR

RATES, LEVELS = jd.example()[:"2007"], np.array([0.05, 0.5, 0.95])


def normal(mean, variance):
    return mean[:, None] + np.sqrt(variance)[..., None] * np.append(0, stats.norm.ppf(LEVELS))


@pytest.mark.slow
def test_an_autoregression_with_a_gap():
    rates = RATES.drop(RATES.index[100])
    fit = jd.fit(jd.Vasicek, rates)
    (kappa, theta, sigma), found = fit.params, fit.predictions(1)
    targets = np.delete(np.arange(4, 196), 96)
    origins = np.where(targets == 104, 99, targets - 4)
    decay = np.exp(-kappa * (targets - origins) / 4)
    mean = theta + decay * (RATES.to_numpy()[origins] - theta)
    np.testing.assert_allclose(found, normal(mean, sigma**2 * (1 - decay**2) / 2 / kappa), 1e-7)
    assert found.index.equals(rates.index[4:])
    assert list(found) == ["mean", "5%", "50%", "95%"]
    with pytest.raises(jd.DataError, match="shorter horizon"):
        fit.predictions(252)


@pytest.mark.slow
def test_a_users_square_root_has_the_noncentral_law():
    fit = jd.fit(HandCIR, RATES)
    kappa, theta, sigma = fit.params
    decay = np.exp(-kappa / 2)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    centres = RATES.to_numpy()[:-2, None] * decay / scale
    law = stats.ncx2(4 * kappa * theta / sigma**2, centres, scale=scale)
    errors = (fit.predictions(0.5) - np.hstack([law.mean(), law.ppf(LEVELS)])) / law.std()
    assert np.abs(errors).max(axis=None) < 0.01


@pytest.mark.slow
def test_a_noisy_state_has_the_conditional_normal_law():
    values = RATES.to_numpy() + np.random.default_rng(0).normal(0, 0.01, RATES.size)
    fit = jd.fit(jd.Vasicek, values, dt=0.25, observed=jd.Noisy(), initial="stationary")
    (kappa, theta, sigma, noise), times = fit.params, np.arange(values.size) / 4
    joint = sigma**2 / (2 * kappa) * np.exp(-kappa * np.abs(times[:, None] - times))
    joint += noise**2 * np.eye(times.size)
    found = fit.predictions(0.75)
    for date in 3, 40, values.size - 1:
        past = slice(date - 2)
        gain = np.linalg.solve(joint[past, past], joint[past, date])
        mean = theta + gain @ (values[past] - theta)
        law = normal(mean[None], joint[date, date] - gain @ joint[past, date])
        np.testing.assert_allclose(found.loc[date], law[0], atol=1e-7)


@pytest.mark.slow
def test_regimes_give_a_mixture_of_normal_laws():
    fit = jd.fit(jd.switching(jd.Vasicek, "sigma"), RATES)
    found, pit = fit.predictions(quantiles=[0.1, 0.9]), fit.pit
    # The filter's own transform says on which side of a quantile a value lies, up to four errors
    # of a share of 10,000 paths.
    for level, column in (0.1, "10%"), (0.9, "90%"):
        is_clear = (pit - level).abs() > 0.012
        assert ((RATES[1:] < found[column]) == (pit < level))[is_clear].all()
    assert ((found["mean"] - fit.fittedvalues) / (found["90%"] - found["10%"])).abs().max() < 0.05


@pytest.mark.slow
def test_subjects_are_refused():
    data = pd.concat({"a": RATES[:60], "b": RATES[60:120]})
    with pytest.raises(jd.ModelError, match="one subject alone"):
        jd.fit(jd.Vasicek, data).predictions()
