"""A pooled fit, against each subject's dense Gaussian likelihood integrated over its effect."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import jaxdiff as jd
from tests.crosscheck import paths, routes
from tests.crosscheck.equations import Equations
from tests.crosscheck.gaussian import dense_gaussian
from tests.crosscheck.table import BY_NAME

# Each subject's first time, its number of dates, and its effect in standard deviations.
SUBJECTS = {"a": (0.0, 9, -1.2), "b": (0.75, 7, 0.3), "c": (0.25, 12, 1.4)}
REACH = 5  # standard deviations of an effect, beyond which these subjects have no weight


def _with_effect(row, name, shift):
    """A positive parameter is shifted on the scale of its logarithm."""
    median = row.values[name]
    return row.at(**{name: median + shift if name == "theta" else median * np.exp(shift)})


def _integrated(row, data, name, spread):
    """The reference is slow, so a polynomial through a few of its values stands for it.

    The log-likelihood is a parabola in theta. In the logarithm of sigma it is a line and an
    exponential, which the degree 8 follows to 1e-4 at a spread of 0.2.
    """

    counts_first = row.initial == "stationary"  # as it does for subjects, but not for one series

    def reference(effects):
        rows = (_with_effect(row, name, spread * each) for each in effects)
        return [
            dense_gaussian(Equations(v), data.dropna(how="all"), 1, counts_first)[0] for v in rows
        ]

    curve = np.polynomial.Chebyshev.interpolate(
        reference, 2 if name == "theta" else 8, [-REACH, REACH]
    )
    effects = np.linspace(-REACH, REACH, 2001)
    logs = curve(effects) + stats.norm.logpdf(effects)
    assert logs[[0, -1]].max() < logs.max() - 9
    return logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), effects))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "random", "spread", "free"),
    [
        ("fast", "sigma", 0.2, "theta"),
        ("noisy", "theta", 0.01, "sd(theta)"),
        ("policy", "theta", 0.01, "sigma"),
    ],
)
def test_a_pooled_likelihood_is_that_of_each_subject_over_its_effect(name, random, spread, free):
    row, rows, data = BY_NAME[name], {}, {}
    for seed, (subject, (t0, dates, effect)) in enumerate(SUBJECTS.items()):
        rows[subject] = dataclasses.replace(row, t0=t0, dates=dates)
        data[subject] = paths.sample(_with_effect(rows[subject], random, spread * effect), seed)
    fixed = {**row.values, f"sd({random})": spread}
    fixed |= {"noise": row.observed.noise} if row.observed else {}
    del fixed[free]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.FitWarning)  # short series earn cautions
        fit = jd.fit(
            row.model,
            data,
            fixed=fixed,
            observed=row.observed,
            initial=row.initial,
            covariates=row.covariate_series,
            random=[random],
        )
    assert fit.converged

    values = fixed | {free: fit.params[free]}
    spread, values = values[f"sd({random})"], {k: values[k] for k in row.values}
    expected = sum(_integrated(v.at(**values), data[k], random, spread) for k, v in rows.items())
    assert fit.llf == pytest.approx(expected, abs=routes.EXACT)
