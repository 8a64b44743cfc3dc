"""Away from the maximum a table can be too coarse, and what goes there must ask."""

import functools

import jax
import numpy as np
import pytest
from numpyro import distributions as d

import jaxdiff as jd
from tests.support import MONTH

# The drift bends at 0 over the width `w`. A few nodes resolve a wide bend, but not a narrow one.
Bent = jd.from_formulas("-k*w*tanh(x/w)", "s", positive=["k", "w", "s"])
COARSE = jd.Expansion(2, nodes=16)
FIXED = {"k": 1.0}


@functools.cache
def path():
    return np.asarray(jd.simulate(jd.Vasicek(1, 0, 1), jax.random.key(0), n=200, dt=MONTH))


@functools.cache
def fitted():
    return jd.fit(Bent(1, 3, 1), path(), jd.MLE(COARSE), dt=MONTH, fixed=FIXED)


def summed(w, s):
    """From a table around each transition, which no range of the data can stretch."""
    return float(jd.log_density(Bent(1, w, s), path()[1:], path()[:-1], MONTH).sum())


@pytest.mark.slow
def test_a_profile_refines_its_table_or_gives_no_number():
    from scipy.optimize import minimize_scalar

    fit, data = fitted(), jd.Observations(path(), MONTH)
    assert fit.method.density.nodes <= 32
    assert np.isnan(jd.log_likelihood(Bent(1, 0.6, 1), data, density=COARSE))
    profile = fit.profile("w", [0.02, 0.6])
    best = minimize_scalar(lambda s: -summed(0.6, s), bounds=(0.5, 2))
    assert profile[0.6] == pytest.approx(-best.fun, abs=1e-3)
    assert np.isnan(profile[0.02])
    with pytest.raises(jd.ModelError, match="too coarse"):
        fit.lr_test({"w": 0.02})


@pytest.mark.slow
def test_the_sampler_refines_its_table():
    priors = {"w": d.LogNormal(np.log(0.8), 0.1), "s": d.LogNormal(0, 0.3)}
    posterior = jd.sample(
        Bent(1, 3, 1), path(), dt=MONTH, density=COARSE, fixed=FIXED, priors=priors
    )
    assert posterior.density.nodes > COARSE.nodes


@pytest.mark.parametrize("nodes", [32, 64])
def test_a_table_that_misses_a_bend_gives_no_number(nodes):
    data, density = jd.Observations(path(), MONTH), jd.Expansion(2, nodes=nodes)
    for w in 0.02, 0.1, 0.3, 0.6:
        got = float(jd.log_likelihood(Bent(1, w, 1), data, density=density))
        assert np.isnan(got) or got == pytest.approx(summed(w, 1), abs=0.01)
    assert np.isfinite(got)
