"""Information matrices. On a population, which is data that stands for a law, they are exact."""

import jax
import jax.numpy as jnp

from jaxdiff._data.series import Transitions
from jaxdiff._estimation.problem import Problem
from jaxdiff._filters.choice import choose_density
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._runtime.shapes import Data, Matrix, Scalar
from jaxdiff._transitions import stationary
from jaxdiff._transitions.next_values import next_values


def score_products(problem: Problem, model: Diffusion, data: Data) -> Matrix:
    """The sum of the scores' outer products. On a population: Aït-Sahalia (1999), equation 31."""
    coordinates = problem.coordinates
    return problem.likelihood(data).score_products(
        coordinates.from_vector, coordinates.vector(model)
    )


def population_covariance(problem: Problem, data: Data) -> Matrix:
    """The asymptotic covariance of the problem's estimator."""
    result = problem.solve(data)
    if problem.density is None:
        return result.covariance
    # The density may be a wrong one, and then only the sandwich holds.
    return result.covariance @ score_products(problem, result.model, data) @ result.covariance


def population(model: Diffusion, dt: Scalar, n: Scalar) -> Transitions:
    """A quadrature rule for the stationary law of (x0, x), as a sample of the total weight n.

    A sum over it is an expectation, so an estimator's covariance on it is the asymptotic one.
    """
    density, t0 = choose_density(model), jnp.zeros(())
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
