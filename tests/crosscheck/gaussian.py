"""The joint normal law of all the values, as one dense matrix.

Every quantity is a row of coefficients on (1, the diffuse states, independent standard shocks).
Each step's moments solve their differential equations from the state's mean given the dates before.
So the law is exact for a Gaussian model, and gives the quasi-likelihood on the exact conditional
moments for an affine one.
"""

import itertools

import numpy as np
from scipy import linalg

from tests.crosscheck.equations import tangent
from tests.crosscheck.paths import Paths, generator

_SUBSTEPS = 40  # of Runge and Kutta's rule, whose error is then 1e-6 at speed * step = 2


def _rates(equations, x, t):
    """The mean's rate of change, its Jacobian, and the covariance's, with any jumps."""

    def drift(x):
        if not equations.has_jumps:
            return equations.drift(x, t)
        jumps = equations.intensity(x, t) * equations.jump_moments(x, t)[:, 0]
        return equations.drift(x, t) + jumps[:, None]

    root = equations.diffusion(x[None], t)[0]
    covariance = root @ root.T
    if equations.has_jumps:
        mean, variance = equations.jump_moments(x[None], t)[0]
        covariance = covariance + equations.intensity(x[None], t)[0] * (mean**2 + variance)
    return *tangent(drift, x), covariance


def _substeps(row, t, span):
    """The start and the length of each. No covariate changes within one."""
    changes = sorted(set().union(*row.covariates.values()))
    edges = [t, *(each for each in changes if t + 1e-9 < each < t + span - 1e-9), t + span]
    for first, last in itertools.pairwise(edges):
        count = max(round(_SUBSTEPS * (last - first) / span), 1)
        h = (last - first) / count
        yield from ((first + h * i, h) for i in range(count))


def _moments(equations, x, t, span):
    """Of the state and its integral after a span: the mean, its slope in x, and the covariance."""
    d = x.size

    def change(packed, t):
        mean, slope, covariance = np.split(packed, [1, 1 + d], axis=1)
        drift, jacobian, added = _rates(equations, mean[:d, 0], t)
        wide = np.block([[jacobian, np.zeros((d, d))], [np.eye(d), np.zeros((d, d))]])
        spread = wide @ covariance + covariance @ wide.T + np.pad(added, (0, d))
        return np.column_stack([np.append(drift, mean[:d]), wide @ slope, spread])

    y = np.column_stack([np.append(x, 0 * x), np.eye(2 * d, d), np.zeros((2 * d, 2 * d))])
    for now, h in _substeps(equations.row, t, span):
        a = change(y, now + 1e-9 * h)  # just inside, since a coefficient may jump at either end
        b = change(y + h / 2 * a, now + h / 2)
        c = change(y + h / 2 * b, now + h / 2)
        y = y + h / 6 * (a + 2 * b + 2 * c + change(y + h * c, now + h - 1e-9 * h))
    return y[:, 0], y[:, 1 : 1 + d], y[:, 1 + d :]


def _root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


class _Joint:
    """The values so far, each as its coefficients less the value, so that it is known to be 0."""

    def __init__(self, diffuse, width):
        self.flat, self.shocks = slice(1, 1 + diffuse), slice(1 + diffuse, None)
        self.used, self.known = 1 + diffuse, np.zeros((0, width))

    def variable(self, mean, covariance):
        """A normal vector that is independent of all before it."""
        found = np.zeros((mean.size, self.known.shape[1]))
        found[:, 0], found[:, self.used : self.used + mean.size] = mean, _root(covariance)
        self.used += mean.size
        return found

    def rank(self, rows):
        return np.linalg.matrix_rank(rows[:, self.flat], 1e-7) if rows[:, self.flat].size else 0

    def law(self, rows):
        """The mean of some quantities given the values, and a root of their covariance."""
        known = self.known
        solved = np.linalg.pinv(known[:, self.flat], 1e-7)  # for the diffuse states
        rows = rows - rows[:, self.flat] @ solved @ known
        left = (
            linalg.null_space(known[:, self.flat].T, 1e-7).T @ known if self.rank(known) else known
        )
        rows = rows - rows[:, self.shocks] @ np.linalg.pinv(left[:, self.shocks]) @ left
        return rows[:, 0], rows[:, self.shocks]

    def log_density(self, rows):
        """That these rows are all 0, with the diffuse states integrated out under a flat prior."""
        if not len(rows):
            return 0.0
        total = 0.0
        if rank := self.rank(rows):
            basis, sizes, _ = np.linalg.svd(rows[:, self.flat])
            rows, total = basis[:, rank:].T @ rows, -np.log(sizes[:rank]).sum()
        root = np.linalg.qr(rows[:, self.shocks].T, mode="r").T
        z = np.linalg.solve(root, rows[:, 0])
        return total - np.log(np.abs(np.diag(root)) * (2 * np.pi) ** 0.5).sum() - z @ z / 2


def _first(equations, joint, diffuse):
    """The stationary law, beside the states that have none."""
    x, rest = equations.start.copy(), [i for i in range(equations.size) if i not in diffuse]
    covariance, block = np.zeros((x.size, x.size)), np.ix_(rest, rest)
    if rest:
        drift, jacobian, _ = _rates(equations, x, equations.row.t0)
        x[rest] -= np.linalg.solve(jacobian[block], drift[rest])
        added = _rates(equations, x, equations.row.t0)[2]
        covariance[block] = linalg.solve_continuous_lyapunov(jacobian[block], -added[block])
    state = joint.variable(x, covariance)
    state[diffuse, 1 + np.arange(len(diffuse))] = 1
    return state


def dense_gaussian(equations, data, count=32_000, counts_first=False):
    """The log-likelihood, its standard error of 0, and draws of the last date's state.

    The likelihood is given the first date, unless the measurement counts it and no state is
    diffuse. It is also given each later value that is the first to show a diffuse state.
    """
    row, d, times = equations.row, equations.size, data.index.to_numpy()
    diffuse = list(range(d) if row.observed is None else row.diffuse)
    joint = _Joint(len(diffuse), 1 + 2 * d + len(data) * (4 * d + data.shape[1]))

    def moved(state, t, span):
        around = joint.law(state)[0]
        mean, slope, covariance = _moments(equations, around, t, span)
        return np.split(slope @ state + joint.variable(mean - slope @ around, covariance), 2)

    state, now = _first(equations, joint, diffuse), times[0] - (row.period or 0)
    counts_first, given = not diffuse and (counts_first or row.observed.counts_first_date), []
    for t, values in zip(times, data.to_numpy(), strict=True):
        if (span := t - (row.period or 0) - now) > 1e-9:
            state, _ = moved(state, now, span)
        shown, now = state, t
        if row.period:
            state, integral = moved(state, t - row.period, row.period)
            shown = integral / row.period
        around = joint.law(shown)[0]
        mean, slope = tangent(lambda x, t=t: equations.observe(x, t), around)
        errors = joint.variable(mean - slope @ around - values, np.diag(equations.deviations**2))
        for each in (slope @ shown + errors)[~np.isnan(values)]:
            before, joint.known = joint.rank(joint.known), np.vstack([joint.known, each])
            given.append(joint.rank(joint.known) > before or (t == times[0] and not counts_first))

    total = joint.log_density(joint.known) - joint.log_density(joint.known[given])
    mean, root = joint.law(state)
    draws = mean + generator(row, "states").standard_normal((count, d)) @ _root(root @ root.T).T
    return total, 0.0, Paths(equations.inside(draws), np.zeros(count, int))
