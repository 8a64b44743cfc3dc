"""The knots of a model's splines, which the data places unless the model has its own."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.observed import Averaged, Noisy
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.tracing.precision import as_float, is_traced
from jaxdiff._runtime.tracing.pytrees import with_fields

Model = TypeVar("Model", bound=Diffusion)
_KEY = "jaxdiff knots"
_LEAST = 5  # values for each knot
_POSITIONS = "To choose the knots, give their positions: jaxdiff.splines([0.02, 0.05, 0.1])."


def checked_knots(given: Any, count: int) -> Array:
    if is_traced(given) and jnp.shape(as_float(given)) == (count,):
        return as_float(given)
    try:
        knots = np.asarray(given, float)
    except (TypeError, ValueError):
        knots = np.zeros(0)
    if knots.shape != (count,) or not (np.isfinite(knots).all() and np.all(np.diff(knots) > 0)):
        raise ModelError(f"The knots must be {count} finite numbers that rise, not {given!r:.80}.")
    return as_float(knots)


def knots_field(count: int, positions: tuple[float, ...] | None) -> Any:
    """It holds None until the knots are placed."""
    return eqx.field(
        default=positions,
        converter=lambda given: None if given is None else checked_knots(given, count),
        metadata={_KEY: count},
    )


def _field(node: Any) -> dataclasses.Field[Any] | None:
    fields = dataclasses.fields(node) if isinstance(node, eqx.Module) else ()
    return next((field for field in fields if _KEY in field.metadata), None)


def _has_field(node: Any) -> bool:
    return _field(node) is not None


def _holders(model: Diffusion) -> list[Any]:
    """The model itself, or those inside it, if they have knots."""
    return list(filter(_has_field, jax.tree.leaves(model, _has_field)))


def knots_of(model: Diffusion) -> Array | None:
    return next((each.knots for each in _holders(model)), None)


def lacks_knots(model: Diffusion) -> bool:
    return any(each.knots is None for each in _holders(model))


def require_knots(model: Diffusion) -> None:
    if lacks_knots(model):
        raise ModelError(f"{name_of(model)} has no knots, and no data to place them. {_POSITIONS}")


def require_same_knots(model: Diffusion, truth: Diffusion) -> None:
    """For a study, which compares values at the knots with each other and with the true ones."""
    mine, theirs = knots_of(model), knots_of(truth)
    both = mine is not None and theirs is not None
    if lacks_knots(model) or (both and not np.array_equal(np.asarray(mine), np.asarray(theirs))):
        raise ModelError(
            "A study needs the same knots in each fit, and those of the truth if it has any. "
            + _POSITIONS
        )


def _quantiles(values: Array | np.ndarray, count: int) -> Array:
    # From the least value to the greatest: beyond a knot, a steep diffusion grows exponentially.
    levels = np.linspace(0, 1, count)
    if is_traced(values):
        return jnp.nanquantile(values, levels)
    return as_float(np.nanquantile(values, levels))


def with_knots(model: Model, values: Array | np.ndarray) -> Model:
    """With any that it lacks at the quantiles of these values, of which NaN are left out."""
    if not lacks_knots(model):
        return model
    system = lower(model)
    if not (_has_field(system.dynamics) and isinstance(system.observed, Noisy | Averaged | None)):
        raise ModelError(
            f"The data of {name_of(model)} is not its splines' state, so it places no knots. "
            + _POSITIONS
        )

    def placed(node: Any) -> Any:
        if not (field := _field(node)) or node.knots is not None:
            return node
        return with_fields(node, knots=_quantiles(values, field.metadata[_KEY]))

    return jax.tree.map(placed, model, is_leaf=_has_field)


def with_checked_knots(model: Model, values: np.ndarray) -> Model:
    """`with_knots`, where data that cannot place them is an error."""
    if not lacks_knots(model):
        return model
    model, seen = with_knots(model, values), np.sum(~np.isnan(values))
    knots = np.asarray(knots_of(model))
    if seen < _LEAST * knots.size:
        raise DataError(
            f"{knots.size} knots need at least {_LEAST * knots.size} observations, and the data "
            f"has {seen}. Use fewer knots or a longer series."
        )
    for tied in knots[1:][np.diff(knots) <= 1e-9 * np.ptp(knots)][:1]:
        raise DataError(
            f"Two of the {knots.size} knots fall on {tied:g}, since so much of the data has that "
            f"value. Use fewer knots, or leave that spell out. {_POSITIONS}"
        )
    return model


def unplaced(model: Model, values: np.ndarray) -> Model:
    """Without those knots that lie where these values would have placed them."""

    def cleared(node: Any) -> Any:
        if not _has_field(node) or node.knots is None:
            return node
        is_placed = np.array_equal(node.knots, _quantiles(values, node.knots.size))
        return with_fields(node, knots=None) if is_placed else node

    return jax.tree.map(cleared, model, is_leaf=_has_field)
