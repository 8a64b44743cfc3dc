"""Information matrices, from a sample or from the model alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._densities import stationary
from jaxdiff._densities.density import Density
from jaxdiff._densities.functions import choose_density
from jaxdiff._densities.next_values import next_values
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.mle import MLE
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.jumps import has_jumps


def outer_products(
    density: Density, coordinates: Coordinates, model: Diffusion, data: Transitions
) -> Array:
    """The sum of the scores' outer products."""

    def block(rows: Transitions) -> Array:
        def each(vector: Array) -> Array:
            return density._log_density(
                coordinates.from_vector(vector), rows.x, rows.x0, rows.dt, rows.t0
            )

        scores = jnp.where(rows.weight[:, None] > 0, jax.jacfwd(each)(coordinates.vector(model)), 0)
        return (rows.weight[:, None] * scores).T @ scores

    return data.sum_blocks(block, density._rows_at_once(model))


def population(model: Diffusion, dt: Array, n: Array) -> Transitions:
    """A quadrature rule for the stationary law of (x0, x), as a sample of the total weight n.

    A sum over it is an expectation, so an estimator's covariance on it is the asymptotic one.
    """
    density, t0 = choose_density(model, None), jnp.zeros(())
    starts, shares = stationary.quadrature(model)
    starts = jnp.where(shares > 1e-12, starts, starts[jnp.argmax(shares)])
    cells = 160 if has_jumps(model) else 24
    x, masses = jax.lax.map(lambda x0: next_values(model, density, x0, dt, t0, cells, 5), starts)
    # Near a boundary an expansion fails. That may be left out only where the process hardly goes.
    sound = jnp.abs(masses.sum(1) - 1) < 0.01
    weight = jnp.where((sound & (shares > 1e-12))[:, None], shares[:, None] * masses, 0.0)
    weight = jnp.where(weight > 1e-15, weight, 0.0).ravel()
    x0, heaviest = jnp.broadcast_to(starts[:, None], x.shape).ravel(), jnp.argmax(weight)
    x0, x = (jnp.where(weight > 0, v, v[heaviest]) for v in (x0, x.ravel()))
    scale = jnp.where(jnp.abs(weight.sum() - 1) < 1e-3, n / weight.sum(), jnp.nan)
    return Transitions(x0, x, dt, jnp.zeros_like(x), weight * scale)


def expected_information(coordinates: Coordinates, dt: Any) -> Array:
    """Fisher's information in one transition: Aït-Sahalia (1999), equation 31."""
    model = coordinates.template
    data = population(model, dt, jnp.ones(()))
    return outer_products(choose_density(model, None), coordinates, model, data) + 0 * data.n


def asymptotic_covariance(problem: Problem, dt: Any, n: Any) -> Array:
    """Of the problem's estimator over `n` transitions, when its template is the truth."""
    data = population(problem.coordinates.template, dt, n)
    result = problem.solve(data)
    if not isinstance(problem.method, MLE):
        return result.covariance
    # The density may be a wrong one, and then only the sandwich holds.
    density = choose_density(result.model, problem.method.density)
    meat = outer_products(density, problem.coordinates, result.model, data)
    return result.covariance @ meat @ result.covariance
