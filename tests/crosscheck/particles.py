"""A plain particle filter on Euler paths.

A value with an error weights each particle by that error's density. A value without one weights it
by the normal density of the last substep, as in Pedersen (1995).
"""

import numpy as np
from scipy import stats

from tests.crosscheck import paths as euler
from tests.crosscheck.equations import Equations, tangent
from tests.crosscheck.paths import Paths

FILTERS, PARTICLES = 16, 2000  # the filters are independent, so their scatter measures the error


def _first(equations, random, values):
    """The particles given the first values, and their weights."""
    row, paths = equations.row, euler.at_start(equations, random, FILTERS * PARTICLES)
    if hasattr(row.model, "initial_state"):  # the rows that have one give its values
        paths.x[:] = row.process.initial_state()
        paths, _ = euler.advance(equations, random, paths, 0.0, row.t0, row.substeps)
        return paths, _error_density(equations, paths.x, row.t0, values)
    pinned = list(range(equations.size) if row.observed is None else row.diffuse)
    if stationary := [i for i in range(equations.size) if i not in pinned]:
        slope = tangent(lambda x: equations.drift(x, row.t0), equations.start)[1]
        speed = -np.linalg.eigvals(slope[np.ix_(stationary, stationary)]).real.max()
        held = Equations(row.holding(row.covariates_at(row.t0))) if row.covariates else equations
        for _ in range(32):
            paths, _ = euler.advance(held, random, paths, row.t0, 1 / (4 * speed), 8)
            paths = euler.switched(equations, random, paths, 1 / (4 * speed))
    for i in pinned:  # under a flat prior, a state is its first value less the error
        k = row.places.index(i)
        paths.x[:, i] = values[k] - equations.deviations[k] * random.standard_normal(len(paths.x))
    if pinned:
        return paths, np.ones(len(paths.x))
    return paths, _error_density(equations, paths.x, row.t0, values)


def _error_density(equations, x, t, values):
    if equations.row.has_law:
        filled = np.tile(np.nan_to_num(values, nan=1.0), (len(x), 1))
        each = np.exp(equations.log_law(x, t, None, filled))
    else:
        each = stats.norm.pdf(values, equations.observe(x, t), equations.deviations)
    return each[:, ~np.isnan(values)].prod(axis=1)


def _last_substep(equations, random, paths, t, h, values):
    """The paths, which end at the values that are seen, and the density of those values."""
    places, values = np.array(equations.row.places)[~np.isnan(values)], values[~np.isnan(values)]
    paths = euler.jumped(equations, random, paths, t, h)
    mean = euler.drifted(equations, paths, t, h)
    root = equations.diffusion(paths.x, t + h / 2, paths.regime) * h**0.5
    x = mean + np.einsum("pij,pj->pi", root, random.standard_normal(root[:, 0].shape))
    covariance, density = np.einsum("pik,pjk->pij", root, root), 1.0
    for i, value in zip(places, values, strict=True):
        density = density * stats.norm.pdf(value, mean[:, i], covariance[:, i, i] ** 0.5)
        gain = covariance[:, i] / covariance[:, i, i, None]
        x, mean = (v + gain * (value - v[:, i, None]) for v in (x, mean))
        covariance = covariance - gain[:, :, None] * covariance[:, None, i]
    return Paths(equations.inside(x), paths.regime), density


def _resampled(random, paths, weights):
    kept = euler.resampled(random, weights.reshape(FILTERS, PARTICLES))
    return Paths(*(v[kept] for v in paths))


def particle_filter(equations, data):
    """The log-likelihood, its standard error, and the last date's paths."""
    row, random = equations.row, euler.generator(equations.row, "particles")
    times, table, totals = data.index.to_numpy(), data.to_numpy(), np.zeros(FILTERS)
    paths, weights = _first(equations, random, table[0])
    totals += row.counts_first_date * np.log(weights.reshape(FILTERS, PARTICLES).mean(axis=1))
    paths = _resampled(random, paths, weights)
    for t, dt, values in zip(times[:-1], np.diff(times), table[1:], strict=True):
        substeps = row.substeps * round(dt / min(row.steps))
        h = dt / substeps
        if equations.deviations.any() or row.has_law:
            paths, _ = euler.advance(equations, random, paths, t, dt, substeps)
            weights = _error_density(equations, paths.x, t + dt, values)
        else:
            paths, _ = euler.advance(equations, random, paths, t, dt - h, substeps - 1)
            paths, weights = _last_substep(equations, random, paths, t + dt - h, h, values)
        totals += np.log(weights.reshape(FILTERS, PARTICLES).mean(axis=1))
        paths = euler.switched(equations, random, _resampled(random, paths, weights), dt)
    return *euler.pooled(totals), paths
