"""The mean and the quantiles of future values."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._families.family import PathRequest
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.measures import pricing_model
from jaxdiff._runtime.shapes import Floats, Scalar, Vector
from jaxdiff._simulation.paths import best_scheme
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._transitions.affine.in_time import integrated_law, is_integrated
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.density import Exact
from jaxdiff._transitions.next_values import next_values


def _mean_and_quantiles(
    model: Diffusion, density: Density, x0: Scalar, dt: Scalar, t0: Scalar, levels: Array
) -> Array:
    if isinstance(density, Exact) and is_integrated(model):  # its start says little of its spread
        law, scores = integrated_law(model, dt, t0), jnp.append(0.0, ndtri(levels))
        return law.intercept + law.slope * x0 + jnp.sqrt(law.variance) * scores
    states, (x, masses) = domain(model), next_values(model, density, x0, dt, t0, 400, 2)
    # The law is nearly linear from its normal score to the unbounded coordinate.
    edges = states.unconstrain(x[1:-1]).reshape(-1, 2) @ jnp.array([1 - 3**0.5, 1 + 3**0.5]) / 2
    scores = ndtri(jnp.clip(jnp.cumsum(masses)[2:-1:2] / masses.sum(), 1e-15, 1 - 1e-15))
    quantiles = states.constrain(jnp.interp(ndtri(levels), scores, edges))
    found = jnp.append(masses @ x / masses.sum(), quantiles)
    return jnp.where(jnp.abs(masses.sum() - 1) < 0.01, found, jnp.nan)


def by_quadrature(
    model: Diffusion,
    x0: Scalar,
    t0: Scalar,
    horizons: Float[Array, " _"],
    levels: Float[Array, " _"],
) -> Array:
    """From the exact law: a row for each horizon, with the mean and then the quantiles."""
    return jax.lax.map(lambda dt: _mean_and_quantiles(model, Exact(), x0, dt, t0, levels), horizons)


def scored(
    coordinates: Coordinates, vector: Vector, density: Density, move: Floats, levels: Array
) -> Array:
    """The mean, the quantiles and the log-density of x, for the move (x0, x, dt, t0)."""
    model, (x0, x, dt, t0) = coordinates.from_vector(vector), move
    score = density.log_density(model, domain(model).sanitize(x)[None], x0[None], dt, t0)
    score = jnp.where(domain(model).contains(x), score, -jnp.inf)
    return jnp.append(_mean_and_quantiles(model, density, x0, dt, t0, levels), score)


def predictive_paths(
    coordinates: Coordinates, vectors: Float[Array, "draws free"], x0: Scalar, future: PathRequest
) -> Array:
    def paths(vector: Vector, key: PRNGKeyArray) -> Array:
        model = coordinates.from_vector(vector)
        model = pricing_model(model) if future.is_risk_neutral else model
        simulator = Simulator.of(
            model, future.dt.size, future.dt, x0, future.t0, best_scheme(model)
        )
        return jax.vmap(simulator)(jax.random.split(key, future.each))

    keys = jax.random.split(jax.random.key(future.seed), len(vectors))
    return jax.lax.map(lambda row: paths(*row), (vectors, keys)).reshape(-1, future.dt.size + 1)
