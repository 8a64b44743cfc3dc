"""A subset that covers every pair of features. `python -m benchmarks crosscheck` runs the whole."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from tests.crosscheck import routes
from tests.crosscheck.equations import Equations
from tests.crosscheck.features import FEATURES, pairs, pairs_in
from tests.crosscheck.gaussian import dense_gaussian
from tests.crosscheck.particles import particle_filter
from tests.crosscheck.table import BY_NAME, REFUSED, ROWS

# The routes that run on each row. A row's fits share their compiled programs.
FITS = "fit forecast scenarios predictions lasting warm_start fit_each rolling"
QUICK = {
    "averaged": "likelihood formulas",
    "shifted-cir": "prices",
    "walks": "likelihood",
}
SLOW = {
    "fast-regimes": FITS,
    "splines": "likelihood",
    "seasonal-regimes": "likelihood",
    "jump-regimes": "likelihood",
    "noisy-seasonal": "likelihood formulas",
    "decembers": FITS,
    "short-periods": "likelihood",
    "averaged-seasonal-jumps": "likelihood",
    "two-averaged": "likelihood",
    "two-seasonal": "likelihood",
    "rising-discount": "prices",
    "cir": "swaption kernel",
    "network": "likelihood prices kernel",
    "two": "swaption",
    "afns": "likelihood yields swaption",
    "jump-yields": "likelihood prices yields",
    "seasonal-yields": "likelihood",
    "diffuse-yields": "likelihood",
    "regime-yields": "likelihood",
    "noisy-regimes": "likelihood",
    "averaged-regimes": "likelihood fit forecast",
    "averaged-jumps": "likelihood",
    "two-regimes": "likelihood",
    "two-jumping": "likelihood",
    "bates": "likelihood",
    "returns-regimes": "likelihood",
    "heavy-noise": "likelihood",
    "proportional": "likelihood",
    "counts": "forecast",
    "two-counts": "likelihood",
    "cycle": "likelihood",
    "policy": "likelihood fit forecast scenarios lasting",
    "averaged-policy": "likelihood",
    "exposed-counts": "likelihood",
    "no-formula": "likelihood",
    "averaged-splines": "likelihood",
    "spline-counts": "likelihood",
    "averaged-network": "likelihood",
    "network-yields": "likelihood",
    "network-counts": "likelihood",
}


def cases(subset, *marks):
    return [
        pytest.param(name, route, marks=marks)
        for name, names in subset.items()
        for route in names.split()
    ]


@pytest.mark.parametrize(("name", "route"), cases(QUICK) + cases(SLOW, pytest.mark.slow))
def test_independent_routes_agree(name, route):
    found = routes.worst(getattr(routes, route), BY_NAME[name])
    assert found.excess <= 1, str(found)


@pytest.mark.parametrize(
    ("pair", "row", "words"),
    [
        pytest.param(pair, row, words, id=row.name, marks=[pytest.mark.slow] * bool(row.covariates))
        for pair, row, words in REFUSED
    ],
)
def test_a_pair_that_is_not_served_is_refused(pair, row, words):
    assert frozenset(pair) in pairs_in([row])
    data = np.outer(np.linspace(1, 1.1, 5), row.start)
    observations = jd.Observations(data, 0.25, covariates=row.covariates_at(row.t0) or None)
    with pytest.raises(jd.ModelError, match=words):
        jd.log_likelihood(row.whole_model, observations)


def test_every_pair_of_features_has_its_likelihood_checked_or_is_refused():
    checked = [BY_NAME[name] for name, names in (QUICK | SLOW).items() if "likelihood" in names]
    refused = {frozenset(pair) for pair, _, _ in REFUSED}
    assert pairs(FEATURES) - refused == pairs_in(ROWS) == pairs_in(checked)


def test_every_route_runs_on_several_rows():
    run = " ".join([*QUICK.values(), *SLOW.values()]).split()
    assert all(run.count(route.__name__) > 1 for row in ROWS for route in routes.routes_of(row))


@pytest.mark.parametrize("reference", [dense_gaussian, particle_filter])
def test_the_references_give_vasiceks_law(reference):
    row = dataclasses.replace(BY_NAME["fast"], dates=6, gaps=())
    data, (kappa, theta, sigma) = routes.sample(row), row.values.values()
    x, kept = data.to_numpy()[:, 0], np.exp(-kappa * np.diff(row.times))
    spread = sigma * np.sqrt((1 - kept**2) / (2 * kappa))
    expected = stats.norm.logpdf(x[1:], theta + kept * (x[:-1] - theta), spread).sum()
    found, error, _ = reference(Equations(row), data)
    assert abs(found - expected) < routes.ERRORS * error + routes.EXACT
