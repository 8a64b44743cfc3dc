"""Large batches, a block at a time."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

_BLOCK = 64


def in_blocks(function: Callable[..., PyTree], columns: Sequence[PyTree], size: int) -> PyTree:
    """A function of arrays, on `size` rows at once. Blocks are whole, so that it compiles once."""
    count = len(jax.tree.leaves(columns)[0])
    if count <= size:
        return function(*columns)
    index = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    results = jax.lax.map(lambda i: function(*jax.tree.map(lambda v: v[i], columns)), index)
    return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:count], results)


def map_in_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`vmap` over `size` rows at once."""
    return in_blocks(jax.vmap(function), [rows], size)


def each_row(function: Callable[[PyTree], PyTree], rows: PyTree, *, in_turn: bool) -> PyTree:
    """`vmap`; or on a CPU one row after the other, for a search whose steps differ in cost."""
    if in_turn and jax.default_backend() == "cpu":
        return jax.lax.map(function, rows)
    return jax.vmap(function)(rows)


def in_blocks_under_vmap(
    function: Callable[..., PyTree], *arguments: PyTree, in_turn: bool = False
) -> PyTree:
    """Call a function so that a user's `vmap` of it runs in blocks, or `in_turn`, on a CPU.

    Then its temporaries stay in the processor's cache, and a loop waits only for the slowest row
    of its own block.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    constants = []

    def plain(arrays: PyTree) -> PyTree:
        results, others = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        constants.append(others)
        return results

    blocked = jax.custom_batching.custom_vmap(plain)

    @blocked.def_vmap
    def _(_: int, is_batched: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        rows, shared = eqx.partition(arrays, is_batched[0])

        def one(row: PyTree) -> PyTree:
            return plain(eqx.combine(row, shared))

        results = jax.lax.map(one, rows) if in_turn else map_in_blocks(one, rows, _BLOCK)
        return results, jax.tree.map(lambda _: True, results)

    # A custom batching rule has no transpose, so derivatives take the plain route.
    whole = jax.custom_jvp(lambda arrays: blocked(arrays))
    whole.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return eqx.combine(whole(arrays), constants[0])


def each_transition(function: Callable[..., Array], *arguments: Array) -> Array:
    """Map a function that needs a lot of memory over transitions, a few at a time."""
    return map_in_blocks(lambda row: function(*row), jnp.broadcast_arrays(*arguments), 16)


@jax.custom_batching.custom_vmap
def in_any_batch(flag: Array) -> Array:
    """The flag, or under `vmap` whether any member has it: so a `cond` on it still skips work."""
    return flag


in_any_batch.def_vmap(lambda _, is_batched, flags: (in_any_batch(flags.any()), False))
