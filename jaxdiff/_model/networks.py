"""The weights of a model's networks. To all but `Training` they are constants."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
from jax import Array

from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.parameters import networks
from jaxdiff._runtime.errors import ModelError


def weights_of(model: Diffusion) -> list[Array]:
    return list(filter(eqx.is_inexact_array, jax.tree.leaves(list(networks(model).values()))))


def with_weights(model: Diffusion, weights: Sequence[Array]) -> Diffusion:
    if not (found := networks(model)):
        return model
    rest = iter(weights)
    new = jax.tree.map(lambda v: next(rest) if eqx.is_inexact_array(v) else v, [*found.values()])
    return eqx.tree_at(lambda m: [functools.reduce(getattr, path, m) for path in found], model, new)


def count_weights(model: Diffusion) -> int:
    return sum(each.size for each in weights_of(model))


def network_names(model: Diffusion) -> list[str]:
    return [path[-1] for path in networks(model)]


def require_no_network(model: Diffusion) -> None:
    """For all that rests on the errors of estimates, or that varies named parameters alone."""
    if names := network_names(model):
        raise ModelError(
            f"This cannot allow for the weights of {name_of(model)}'s {' and '.join(names)}, "
            "which have no standard errors. Judge a network by backtest, or use splines(). To "
            "take it as known, declare its field without parameter()."
        )
