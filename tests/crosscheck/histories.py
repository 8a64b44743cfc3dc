"""Particles of regimes and jump times, each with the normal law of one state and its average.

A plain particle cannot be made to hit an average. Given its history a linear model with normal
jumps is Gaussian, so here Kalman's equations weight each particle. The state starts diffusely.
"""

import numpy as np
from scipy import stats

from tests.crosscheck import paths as euler
from tests.crosscheck.paths import Paths

FILTERS, PARTICLES = 16, 1000


def _over(equations, random, law, regime, t, span, period):
    """The law of (state, average) after a span. With no `period`, the average stays."""
    (mean, covariance), count = law, equations.row.substeps
    h, zeros = span / count, np.zeros((len(regime), 1))
    push, pull = (equations.drift(zeros + x, t, regime)[:, 0] for x in (0.0, 1.0))
    decay = np.exp((pull - push) * h / 2)
    half = np.zeros((len(regime), 2, 2))  # the flow over half a substep
    half[:, 0, 0], half[:, 1, 0], half[:, 1, 1] = decay, (1 + decay) * h / 4 / period, 1
    for now in t + h * (np.arange(count) + 0.5):
        shift = equations.drift(zeros, now, regime)[:, 0] * h
        variance = equations.diffusion(zeros, now, regime)[:, 0, 0] ** 2 * h
        if equations.has_jumps:
            jumps = random.poisson(equations.intensity(zeros, now, regime) * h)
            moments = equations.jump_moments(zeros, now, regime)
            shift, variance = shift + jumps * moments[:, 0], variance + jumps * moments[:, 1]
        mean, covariance = np.einsum("pij,pj->pi", half, mean), half @ covariance @ half.mT
        mean[:, 0] += shift
        covariance[:, 0, 0] += variance
        mean, covariance = np.einsum("pij,pj->pi", half, mean), half @ covariance @ half.mT
    return mean, covariance


def history_filter(equations, data):
    """The log-likelihood given the first date, its standard error, and the last date's paths."""
    row, random = equations.row, euler.generator(equations.row, "histories")
    regime = euler.at_start(equations, random, FILTERS * PARTICLES).regime
    mean = np.zeros((len(regime), 2)) + equations.start
    covariance, totals = np.tile(np.diag([1e3, 0.0]), (len(regime), 1, 1)), np.zeros(FILTERS)
    times = np.append(data.index[0] - row.steps[0], data.index)
    for i, (t, dt, value) in enumerate(zip(times, np.diff(times), data.iloc[:, 0], strict=False)):
        if dt > row.period + 1e-9:
            law = _over(equations, random, (mean, covariance), regime, t, dt - row.period, np.inf)
            mean, covariance = law
        law = mean * [1, 0], covariance * [[1, 0], [0, 0]]
        mean, covariance = _over(
            equations, random, law, regime, t + dt - row.period, row.period, row.period
        )
        weights = stats.norm.pdf(value, mean[:, 1], covariance[:, 1, 1] ** 0.5)
        totals += (i > 0) * np.log(weights.reshape(FILTERS, PARTICLES).mean(axis=1))
        gain = covariance[:, 1] / covariance[:, 1, 1, None]
        mean = mean + gain * (value - mean[:, 1:])
        covariance = covariance - gain[:, :, None] * covariance[:, None, 1]
        kept = euler.resampled(random, weights.reshape(FILTERS, PARTICLES))
        mean, covariance = mean[kept], covariance[kept]
        regime = euler.switched(equations, random, Paths(mean, regime[kept]), dt).regime
    x = mean[:, :1] + covariance[:, 0, :1] ** 0.5 * random.standard_normal((len(mean), 1))
    return *euler.pooled(totals), Paths(x, regime)
