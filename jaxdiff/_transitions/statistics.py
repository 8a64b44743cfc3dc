"""What makes a likelihood quicker than the sum of its terms, also over unequal steps.

Real data has only a few lengths of step, and each gets a table or a grid.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Flag, Scalar
from jaxdiff._runtime.tracing.batching import in_any_batch


class SufficientStatistics(eqx.Module):
    """A sum of log-densities that costs less than its terms, for models near one."""

    @abc.abstractmethod
    def total(self, model: Diffusion, data: Transitions) -> Scalar: ...

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        return jnp.array(True)


def _each(function: Callable[..., Array], blank: Array, data: Transitions, *more: PyTree) -> Array:
    """`function(rows, ...)` for each length, and `blank` for the zeros after them."""

    @jax.checkpoint
    def one(row: tuple[PyTree, ...]) -> Array:
        length, *rest = row
        is_used = in_any_batch(length > 0)
        return jax.lax.cond(is_used, lambda: function(data.of_length(length), *rest), lambda: blank)

    return jax.lax.map(one, (data.lengths, *more))


class _ByLength(SufficientStatistics):
    parts: SufficientStatistics  # stacked

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        return _each(
            lambda rows, part: part.total(model, rows), jnp.zeros(()), data, self.parts
        ).sum()

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        def holds(rows: Transitions, part: SufficientStatistics) -> Flag:
            return part.is_resolved(model, rows)

        assert data.lengths is not None
        has_all_rows = jax.vmap(data.has_length)(data.lengths).any(axis=0).all()
        return has_all_rows & _each(holds, jnp.array(True), data, self.parts).all()


def for_each_length(
    build: Callable[[Transitions], SufficientStatistics], data: Transitions
) -> SufficientStatistics | None:
    """A shortcut for any steps, from one for equal steps. None if they have too many lengths."""
    if data.regular:
        return build(data)
    if data.lengths is None:
        return None
    return _ByLength(jax.lax.map(lambda length: build(data.of_length(length)), data.lengths))


def rows_by_length(function: Callable[[Transitions], Array], data: Transitions) -> Array:
    """A result for each row, from a function that is slow unless the steps are equal."""
    if data.lengths is None:
        return function(data)
    shape = jax.eval_shape(lambda: function(data.of_length(data.dt[0]))).shape
    owner = jnp.argmax(jax.vmap(data.has_length)(data.lengths), axis=0)
    return _each(function, jnp.zeros(shape), data)[owner, jnp.arange(owner.size)]
