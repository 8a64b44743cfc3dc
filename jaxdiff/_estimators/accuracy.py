"""How far an approximate likelihood's estimate lies from the exact one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiff._densities.density import Density, Likelihood
from jaxdiff._densities.exact import Exact
from jaxdiff._densities.expansion import MAX_ORDER, Expansion
from jaxdiff._densities.fokker_planck import MAX_NODES, FokkerPlanck
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimator import Estimate
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import closed_forms
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.jumps import has_jumps
from jaxdiff._models.structure import uses_time


def better_density(model: Diffusion, density: Density) -> Density:
    if closed_forms(model).law:
        return Exact()
    if isinstance(density, FokkerPlanck):
        finer = 2 * density.nodes
        return FokkerPlanck(nodes=finer if finer <= MAX_NODES else density.nodes // 2)
    if has_jumps(model):
        return FokkerPlanck()
    if isinstance(density, Expansion) and density.order + 2 <= MAX_ORDER:
        # Two orders, since one term alone can happen to leave the estimate where it is.
        return dataclasses.replace(density, order=density.order + 2, form="log")
    local = not isinstance(density, Expansion)
    return Expansion(3) if local and uses_time(model) else FokkerPlanck()


class Step(NamedTuple):
    """What a better density changes."""

    density: Density
    move: Any  # the largest of any parameter, in standard errors
    change: Any  # in the log-likelihood
    resolved: Any  # whether that density had nodes enough to tell


def next_step(
    better: Density, coordinates: Coordinates, result: Estimate, data: Transitions
) -> Step:
    """One Newton step under a better density (Aït-Sahalia 1999, equation 33)."""
    likelihood = Likelihood(better, result.model, data)
    value, score = jax.value_and_grad(lambda v: likelihood(coordinates.from_vector(v)))(
        coordinates.vector(result.model)
    )
    moves = result.covariance @ score / jnp.sqrt(jnp.diagonal(result.covariance))
    largest = jnp.where(jnp.isfinite(value), jnp.max(jnp.abs(moves)), jnp.nan)
    move, change = jnp.where(jnp.isnan(largest), jnp.inf, largest), value - result._criterion
    resolved = likelihood.is_resolved(result.model) if isinstance(better, Expansion) else True
    return Step(better, move, jnp.abs(change), resolved)
