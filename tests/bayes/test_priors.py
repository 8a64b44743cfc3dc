import math

import numpy as np
import numpyro
import pytest
from numpyro import distributions as d
from numpyro.distributions import constraints, transforms

import jaxdiff as jd
from jaxdiff._bayes.priors import describe, support
from tests.support import MONTH, cir_path

FLAT = d.ImproperUniform(constraints.positive, (), ())
CAPPED = d.ImproperUniform(constraints.interval(0, 0.04), (), ())
HALVES = d.Categorical(np.array([0.5, 0.5]))


@pytest.mark.parametrize(
    ("prior", "ends", "text"),
    [
        (CAPPED, (0, 0.04), "ImproperUniform(interval(0, 0.04))"),
        (FLAT, (0, math.inf), "ImproperUniform(positive)"),
        (d.LogNormal(-1.5, 1), (0, math.inf), "LogNormal(-1.5, 1)"),
        (d.Gamma(2, 4), (0, math.inf), "Gamma(2, 4)"),
        (d.TruncatedNormal(0.05, 0.02, low=0.01), (0.01, math.inf),
         "TruncatedNormal(0.05, 0.02, low=0.01)"),
        (d.TransformedDistribution(d.Beta(2, 3), transforms.AffineTransform(1, 2)), (1, 3),
         "TransformedDistribution(Beta(2, 3), [AffineTransform(1, 2)])"),
        (d.MixtureGeneral(HALVES, [d.Uniform(0, 1), d.Uniform(2, 3)], support=constraints.real),
         (0, 3), "[Uniform(0, 1), Uniform(2, 3)]"),
    ],
)  # fmt: skip
def test_a_priors_support_and_its_text(prior, ends, text):
    assert (support(prior).lower, support(prior).upper) == ends
    assert text in describe(prior)


@pytest.mark.slow
def test_improper_priors_are_honoured():
    priors = {"theta": CAPPED, "sigma": FLAT}
    posterior = jd.sample(jd.Vasicek, cir_path(), dt=MONTH, priors=priors)
    assert posterior.draws["theta"].between(0, 0.04).all()
    assert posterior.draws["theta"].quantile(0.9) > 0.035  # the data pulls it to 0.06


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_a_numpyro_model_has_no_mass_outside_a_wrapped_prior():
    def log_joint(theta):
        values = {"kappa": 0.5, "theta": theta, "sigma": 0.03}
        arguments = jd.Vasicek, jd.Observations(cir_path(), MONTH)
        settings = {"priors": {"theta": CAPPED}}
        return numpyro.infer.util.log_density(jd.series_model, arguments, settings, values)[0]

    assert np.isfinite(log_joint(0.03))
    assert log_joint(0.05) == -np.inf
