"""NumPyro's No-U-Turn sampler, in blocks, on compiled code that any data of one size shares."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree
from numpyro import diagnostics
from numpyro.distributions import Distribution
from numpyro.infer.hmc import hmc

from jaxdiff._bayes.bijector import Bijector
from jaxdiff._bayes.priors import log_prior
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._numerics.optimize.minimize import Objective, minimize
from jaxdiff._runtime.shapes import Count, Flag, Matrix, Scalar, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._transitions.likelihood import Likelihood


class Potential(Objective):
    """Minus the log-density of the posterior."""

    likelihood: Likelihood
    coordinates: Coordinates
    priors: list[Distribution]
    bijector: Bijector

    def __call__(self, position: Vector) -> Scalar:
        vector, jacobian = self.bijector(position)
        prior = sum(log_prior(each, v) for each, v in zip(self.priors, vector, strict=True))
        total = self.likelihood.total(self.coordinates.from_vector(vector)) + prior + jacobian
        return jnp.where(jnp.isfinite(total), -total, jnp.inf)


WARMUP = 300
_BLOCK = 100


class _Target(NamedTuple):
    """The potential around its mode, in units of the curvature there."""

    potential: Potential
    mode: Vector
    frame: Matrix

    def position(self, z: Vector) -> Vector:
        return self.mode + self.frame @ z

    def start(self, key: PRNGKeyArray, z: Vector) -> tuple[Any, Callable[[Any], Any]]:
        begin, advance = hmc(lambda z: self.potential(self.position(z)), algo="NUTS")
        # A few hundred draws would estimate the mass matrix worse than the curvature does.
        settings = {"adapt_mass_matrix": False, "target_accept_prob": 0.93, "step_size": 0.3}
        return begin(z, WARMUP, rng_key=key, **settings), advance


# A chain magnifies rounding, so a seed must always meet the same code.
@functools.partial(compiled, optimise_after=None)
def _begin(
    likelihood: Likelihood,
    coordinates: Coordinates,
    priors: list[Distribution],
    bijector: Bijector,
    seed: Count,
    chains: int,
) -> tuple[_Target, Any]:
    model = coordinates.template
    potential = Potential(likelihood.near(model), coordinates, priors, bijector)
    origin = bijector.near(coordinates.vector(model))
    point = minimize(potential, origin, max_step=(math.inf,) * origin.size, tolerance=0.01).point
    frame = point.directions / jnp.outer(point.scale, jnp.sqrt(jnp.abs(point.curvatures)))
    target = _Target(potential, point.position, frame)

    def start(key: PRNGKeyArray) -> Any:
        return target.start(key, jax.random.uniform(key, origin.shape, minval=-1, maxval=1))[0]

    return target, jax.vmap(start)(jax.random.split(jax.random.PRNGKey(seed), chains))


class Draws(NamedTuple):
    """By chain and draw."""

    values: Float[np.ndarray, "chains draws free"]
    diverging: Bool[np.ndarray, "chains draws"]
    resolved: Bool[np.ndarray, "chains draws"]  # whether the likelihood could be trusted there

    def table(self, names: list[str]) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            list(map(range, self.diverging.shape)), names=["chain", "draw"]
        )
        return pd.DataFrame(self.values.reshape(len(index), -1), index, names)

    @property
    def are_resolved(self) -> bool:
        """A few draws just past a cautious limit, far out in a tail, move no summary."""
        return bool(self.resolved.mean() > 0.995)


@functools.partial(compiled, optimise_after=0)
def _block(target: _Target, states: PyTree) -> tuple[PyTree, Draws]:
    advance, potential = target.start(jax.random.PRNGKey(0), target.mode)[1], target.potential

    def read(state: PyTree) -> tuple[Vector, Flag, Flag]:
        vector = potential.bijector(target.position(state.z))[0]
        resolved = potential.likelihood.is_resolved(potential.coordinates.from_vector(vector))
        return vector, state.diverging, resolved

    def step(states: PyTree, _: None) -> tuple[PyTree, Draws]:
        states = jax.vmap(advance)(states)
        return states, Draws._make(jax.vmap(read)(states))

    return jax.lax.scan(step, states, length=_BLOCK)


@one_job()
def run(
    likelihood: Likelihood,
    coordinates: Coordinates,
    priors: list[Distribution],
    bijector: Bijector,
    shape: tuple[int, int],
    seed: int,
    advance: Callable[[int], None],
) -> Draws:
    """`shape` is the number of chains and of draws, and `advance` hears of the progress."""
    chains, draws = shape
    # As arrays, so that priors with other numbers share the compiled sampler.
    priors = jax.tree.map(np.asarray, priors)
    target, states = _begin(likelihood, coordinates, priors, bijector, np.asarray(seed), chains)
    blocks = []
    for done in range(0, WARMUP + draws, _BLOCK):
        states, block = _block(target, states)
        blocks.append(block)
        advance(min(_BLOCK, WARMUP + draws - done))
    kept = (np.concatenate(each)[WARMUP : WARMUP + draws] for each in zip(*blocks, strict=True))
    return Draws._make(each.swapaxes(0, 1) for each in kept)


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
