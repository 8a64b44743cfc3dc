"""NumPyro's No-U-Turn sampler, in blocks, on compiled code that any data of one size shares."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import diagnostics
from numpyro.infer.hmc import hmc

from jaxdiff._bayes.target import Chart, Potential
from jaxdiff._densities.density import Density, Likelihood
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._laws.transitions import Transitions
from jaxdiff._optimize.minimize import minimize
from jaxdiff._tracing.compiled import compiled

WARMUP = 300
_BLOCK = 100


class _Target(NamedTuple):
    """The potential around its mode, in units of the curvature there."""

    potential: Potential
    mode: Array
    frame: Array

    def position(self, z: Array) -> Array:
        return self.mode + self.frame @ z

    def start(self, key: Array, z: Array) -> tuple[Any, Callable[[Any], Any]]:
        begin, advance = hmc(lambda z: self.potential(self.position(z)), algo="NUTS")
        # A few hundred draws would estimate the mass matrix worse than the curvature does.
        settings = {"adapt_mass_matrix": False, "target_accept_prob": 0.93, "step_size": 0.3}
        return begin(z, WARMUP, rng_key=key, **settings), advance


@compiled
def _begin(
    density: Density,
    coordinates: Coordinates,
    priors: list[Any],
    chart: Chart,
    data: Transitions,
    seed: Any,
    chains: int,
) -> tuple[_Target, Any]:
    model = coordinates.template
    potential = Potential(Likelihood(density, model, data), coordinates, priors, chart)
    origin = chart.near(coordinates.vector(model))
    point = minimize(potential, origin, reach=(math.inf,) * origin.size, tolerance=0.01).point
    frame = point.directions / jnp.outer(point.scale, jnp.sqrt(jnp.abs(point.curvatures)))
    target = _Target(potential, point.position, frame)

    def start(key: Array) -> Any:
        return target.start(key, jax.random.uniform(key, origin.shape, minval=-1, maxval=1))[0]

    return target, jax.vmap(start)(jax.random.split(jax.random.PRNGKey(seed), chains))


@compiled
def _block(target: _Target, states: Any) -> tuple[Any, Array, Array]:
    advance = target.start(jax.random.PRNGKey(0), target.mode)[1]

    def step(states: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        states = jax.vmap(advance)(states)
        values = jax.vmap(lambda z: target.potential.chart(target.position(z))[0])(states.z)
        return states, (values, states.diverging)

    states, (values, diverging) = jax.lax.scan(step, states, length=_BLOCK)
    return states, values, diverging


def run(
    density: Density,
    coordinates: Coordinates,
    priors: list[Any],
    chart: Chart,
    data: Transitions,
    shape: tuple[int, int],
    seed: int,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the shape (chains, draws, parameters), and which of them diverged."""
    chains, draws = shape
    target, states = _begin(density, coordinates, priors, chart, data, np.asarray(seed), chains)
    blocks = []
    for done in range(0, WARMUP + draws, _BLOCK):
        states, *block = _block(target, states)
        blocks.append(block)
        advance(min(_BLOCK, WARMUP + draws - done))
    values, diverging = (
        np.concatenate(each)[WARMUP : WARMUP + draws] for each in zip(*blocks, strict=True)
    )
    return values.swapaxes(0, 1), diverging.T


def convergence(draws: np.ndarray) -> tuple[float, float]:
    """R-hat and the bulk effective size of split chains, on normal scores of ranks."""
    from scipy.special import ndtri

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])

    def scores(values: np.ndarray) -> np.ndarray:
        ordered = np.sort(values, axis=None)
        ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right") + 1) / 2
        return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))

    bulk, tail = scores(split), scores(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        r_hat = max(diagnostics.gelman_rubin(bulk), diagnostics.gelman_rubin(tail))
        size = float(diagnostics.effective_sample_size(bulk))
    return float(r_hat), min(size, split.size * math.log10(split.size)) if size > 0 else math.nan
