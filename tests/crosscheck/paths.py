"""Fine Euler paths, and the data, forecasts and bond prices that come from them.

The drift is averaged over both ends of a substep, as in Heun's rule. That leaves an error of the
second order in speed * substep, so a fast drift needs tens of substeps and not thousands.
A covariate takes its value in the middle of a substep, so it should change only between two.
"""

import functools
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.crosscheck.equations import Equations


class Paths(NamedTuple):
    x: np.ndarray  # (paths, states)
    regime: np.ndarray  # of the next step


def generator(row, purpose):
    return np.random.default_rng(zlib.crc32(f"{row.name} {purpose}".encode()))


def jumped(equations, random, paths, t, h):
    if not equations.has_jumps:
        return paths
    x, regime = paths.x.copy(), paths.regime
    hit = random.random(len(x)) < equations.intensity(x, t + h / 2, regime) * h
    if hit.any():
        x[hit] += equations.jump(random, x[hit], t + h / 2, regime[hit])
    return Paths(equations.inside(x), regime)


def drifted(equations, paths, t, h, shock=0.0):
    first = equations.drift(paths.x, t + h / 2, paths.regime)
    guess = equations.inside(paths.x + first * h + shock)
    second = equations.drift(guess, t + h / 2, paths.regime)
    return equations.inside(paths.x + (first + second) * (h / 2) + shock)


def advance(equations, random, paths, t, span, substeps, integrand=None):
    """The paths after a span within one regime, and the mean of `integrand(x, t)` over it."""
    h, total = span / max(substeps, 1), 0.0
    for now in t + h * np.arange(substeps):
        paths = jumped(equations, random, paths, now, h)
        root = equations.diffusion(paths.x, now + h / 2, paths.regime)
        normal = random.standard_normal((len(root), root.shape[2]))
        x = drifted(equations, paths, now, h, np.einsum("pij,pj->pi", root, normal) * h**0.5)
        if integrand:
            total = total + integrand((paths.x + x) / 2, now + h / 2) / substeps
        paths = Paths(x, paths.regime)
    return paths, total


def switched(equations, random, paths, dt):
    """A regime holds for a whole step, and then moves."""
    if not equations.row.switches:
        return paths
    chances = np.cumsum(equations.regime_moves(dt), axis=1)[paths.regime, :-1]
    return Paths(paths.x, np.sum(random.random((len(chances), 1)) > chances, axis=1))


def at_start(equations, random, count):
    paths = Paths(np.tile(equations.start, (count, 1)), np.zeros(count, int))
    return switched(equations, random, paths, 1e3)  # long enough to be stationary


def next_date(equations, random, paths, t, dt):
    """The paths a step later, and what is seen of them then."""
    row = equations.row
    substeps = row.substeps * max(round(dt / min(row.steps)), 1)
    if row.period:
        before = dt - row.period
        paths, _ = advance(equations, random, paths, t, before, substeps * (before > 1e-9))
        paths, seen = advance(
            equations, random, paths, t + before, row.period, row.substeps, equations.observe
        )
    else:
        paths, _ = advance(equations, random, paths, t, dt, substeps)
        seen = (functools.partial(equations.draw, random) if row.has_law else equations.observe)(
            paths.x, t + dt
        )
    errors = equations.deviations * random.standard_normal(seen.shape)
    return switched(equations, random, paths, dt), seen + errors


def sample(row, seed=0):
    """A row's data: a column for each series, by time."""
    equations, random = Equations(row), generator(row, f"data {seed}")
    paths, values = at_start(equations, random, 1), []
    times = np.append(row.t0 - row.steps[0], row.times)
    for t, dt in zip(times, np.diff(times), strict=False):
        paths, seen = next_date(equations, random, paths, t, dt)
        values.append(seen[0])
    values = np.array(values)
    for gap in row.gaps:
        values[gap] = np.nan
    if row.places is not None and equations.is_vector:
        names = np.array(list(row.model.states))[row.places].tolist()
    else:
        names = [f"series {i}" for i in range(values.shape[1])]
    return pd.DataFrame(values, pd.Index(row.times, name="time"), names)


def futures(equations, paths, t, horizons):
    """What is seen at each horizon, with the axes (horizon, path, series)."""
    random, found = generator(equations.row, "futures"), []
    for now, dt in zip(t + np.append(0, horizons), np.diff(horizons, prepend=0), strict=False):
        paths, seen = next_date(equations, random, paths, now, dt)
        found.append(seen)
    return np.array(found)


def discounts(row, maturities, count=20_000, substeps_a_year=50):
    """By maturity and path, from the row's start under the risk-neutral drift; and the states."""
    equations, random = Equations(row, risk_neutral=True), generator(row, "bonds")
    paths, exponent, found = at_start(equations, random, count), 0.0, []
    for now, span in zip(np.append(0, maturities), np.diff(maturities, prepend=0), strict=False):
        substeps = max(round(span * substeps_a_year), 16)
        paths, rate = advance(
            equations, random, paths, row.t0 + now, span, substeps, equations.short_rate
        )
        exponent = exponent + rate * span
        found.append((np.exp(-exponent), paths[0]))
    return map(np.array, zip(*found, strict=True))


def bond_prices(row, maturities):
    """And their standard errors."""
    found, _ = discounts(row, maturities)
    return found.mean(axis=1), found.std(axis=1) / found.shape[1] ** 0.5


def resampled(random, weights):
    """The places of the particles that go on, for filters in rows."""
    points, kept = (np.arange(weights.shape[1]) + random.random()) / weights.shape[1], []
    for k, sums in enumerate(np.cumsum(weights, axis=1)):
        kept.append(k * weights.shape[1] + np.searchsorted(sums, points * sums[-1]))
    return np.concatenate(kept)


def pooled(totals):
    """The log-likelihood of independent filters, and its standard error."""
    ratios = np.exp(totals - totals.max())  # it is the likelihood that is unbiased, not its log
    error = ratios.std(ddof=1) / ratios.mean() / totals.size**0.5
    return totals.max() + np.log(ratios.mean()), error
