"""A change of parameters at one date: its likelihood, and the law of the largest ratio."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.optimize.minimize import Objective, minimize
from jaxdiff._runtime.shapes import Flag, Rows, Scalar, Vector
from jaxdiff._transitions.likelihood import Likelihood

_TOLERANCE = 0.5  # of a log-likelihood, between two ways to compute it


class Break(NamedTuple):
    """The best fit with a change at one date. The first axes are (before, after)."""

    params: Float[Array, "2 free"]
    bse: Float[Array, "2 free"]
    llf: Scalar
    terms: Float[Array, "2 rows"]  # of all dates, under each of the two models
    is_resolved: Flag


class _Joint(Objective):
    coordinates: Coordinates
    sides: list[Callable[[Diffusion], Scalar]]
    places: np.ndarray  # of each side's parameters in the position

    def __call__(self, position: Vector) -> Scalar:
        before, after = (self.coordinates.model(position[own]) for own in self.places)
        return -self.sides[0](before) - self.sides[1](after)


def fit_break(
    likelihood: Likelihood, coordinates: Coordinates, changing: tuple[str, ...], sides: Rows
) -> Break:
    """From the template's values. `sides` is −1 before the change, 1 after it and 0 in padding."""
    start, count = coordinates.template, len(coordinates.names)
    moves = np.isin(coordinates.names, changing)
    places = np.stack(
        [np.arange(count), np.where(moves, count + np.cumsum(moves) - 1, np.arange(count))]
    )
    sources = np.append(np.arange(count), np.flatnonzero(moves))
    totals = [likelihood.during(1.0 * (sides == side), start) for side in (-1, 1)]
    found = minimize(
        _Joint(coordinates, totals, places),
        coordinates.position(start)[sources],
        max_step=tuple(coordinates.max_step[i] for i in sources),
        patience=likelihood.patience,
    )

    def describe(own: Array) -> tuple[Vector, Vector, Rows, Flag]:
        model = coordinates.model(found.position[own])
        covariance = coordinates.natural(found.position[own], found.inverse_hessian[own][:, own])
        near, errors = likelihood.near(model), jnp.sqrt(jnp.diagonal(covariance))
        return coordinates.vector(model), errors, near.terms(model), near.is_resolved(model)

    params, errors, terms, resolved = jax.lax.map(describe, jnp.asarray(places))
    # The search used tables that were laid out for its start, and may have climbed their error.
    afresh = jnp.sum(jnp.where(sides < 0, terms[0], terms[1]), where=sides != 0)
    is_misled = jnp.isfinite(found.value) & ~(jnp.abs(afresh + found.value) < _TOLERANCE)
    return Break(params, errors, -found.value, terms, resolved.all() & ~is_misled)


def largest_ratio_tail(statistic: float, df: int, trim: float) -> float:
    """The chance that Andrews's (1993) largest likelihood ratio exceeds this, with no change.

    In the log-odds of the date, the ratio's root is the length of an Ornstein–Uhlenbeck process in
    `df` dimensions. So this is the chance that the length starts above a level, or reaches it.
    """
    from scipy.linalg import eigh_tridiagonal
    from scipy.stats import chi, chi2

    if not statistic > 1e-6:
        return 1.0 if statistic <= 1e-6 else math.nan
    span, above = 2 * math.log((1 - trim) / trim), chi2.sf(statistic, df)
    if above < 1e-9:  # a first passage is then rare, and comes at a steady rate
        return float(
            above
            + 2
            * statistic
            * chi2.pdf(statistic, df)
            * (span / 2 * (1 - df / statistic) + 1 / statistic)
        )
    edges, width = np.linspace(0, math.sqrt(statistic), 401, retstep=True)
    masses = np.diff(chi.cdf(edges, df))
    masses = np.where(masses > 1e-6, masses, width * chi.pdf(edges[1:] - width / 2, df))
    flows = chi.pdf(edges, df) / (2 * width) * np.r_[0, np.ones(399), 2]
    rates, modes = eigh_tridiagonal(
        (flows[:-1] + flows[1:]) / masses, -flows[1:-1] / np.sqrt(masses[:-1] * masses[1:])
    )
    return float(min(above - (np.sqrt(masses) @ modes) ** 2 @ np.expm1(-rates * span), 1))
