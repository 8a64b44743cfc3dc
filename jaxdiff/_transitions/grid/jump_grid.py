"""The jump part of the generator on the grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import coefficient, domain
from jaxdiff._model.jumps import JumpDiffusion, sizes_at
from jaxdiff._numerics import linalg
from jaxdiff._runtime.shapes import Floats, Nodes, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.grid.grid import Cells, Stencil

_SQUARINGS = 5
_DIAGONAL = 1 - 0.5**0.5  # of the L-stable implicit step of order 2


def intensity(model: JumpDiffusion, line: Floats, t: Scalar) -> Floats:
    return coefficient(model, "jump_intensity", domain(model).constrain(line), t)


def widened(model: JumpDiffusion, ends: Float[Array, " 2"], dt: Scalar, t: Scalar) -> Array:
    """A range of the unbounded coordinate, with room for the jumps that `dt` is likely to hold."""
    model, ends, dt, t = stop_gradient((model, ends, dt, t))
    states = domain(model)

    def farthest(line: Floats, sign: Array) -> Array:
        x = states.constrain(line)
        sizes, weights = sizes_at(model, x, t)
        counted = (weights > 1e-8) & states.contains(x + sizes)
        return jnp.max(jnp.where(counted, sign * (states.unconstrain(x + sizes) - line), 0.0))

    signs = jnp.array([-1.0, 1.0])
    reach = jax.vmap(farthest)(ends, signs)
    reach *= jnp.minimum(1.5 + 3 * jnp.sqrt(intensity(model, ends, t) * dt), 8)
    return ends + signs * jnp.where(states.bounded, jnp.minimum(reach, 8.0), reach)


def spline(nodes: Nodes, line: Floats) -> Stencil:
    """Cubic B-spline weights: positive, and smooth enough in `line` for a Hessian."""
    position = jnp.interp(line, nodes, jnp.arange(nodes.size, dtype=float))
    cell = jnp.floor(position)
    u, v = position - cell, 1 - position + cell
    weights = jnp.stack([v**3, 4 - 6 * u**2 + 3 * u**3, 4 - 6 * v**2 + 3 * v**3, u**3], axis=-1) / 6
    near = jnp.clip(cell.astype(int)[:, None] + np.arange(-1, 3)[None], 0, nodes.size - 1)
    return Stencil(near, weights)


def sharpened(table: Array) -> Array:
    """Along the last axis, it takes back the third of a squared cell by which a spline blurs."""
    flows = jnp.diff(table, axis=1) / 6
    return table - jnp.diff(jnp.pad(flows, ((0, 0), (1, 1))), axis=1)


def arrivals(model: JumpDiffusion, nodes: Nodes, t: Scalar) -> Float[Array, "nodes nodes"]:
    """The rate of jumps from each node to each node. A jump past the grid stops at its end."""
    states = domain(model)
    x = states.constrain(nodes)

    def row(start: Array) -> Array:
        sizes, weights = sizes_at(model, start, t, 256)
        near = spline(nodes, states.unconstrain(jnp.clip(start + sizes, x[0], x[-1])))
        return jnp.zeros(nodes.size).at[near.nodes].add(weights[:, None] * near.weight)

    return intensity(model, nodes, t)[:, None] * sharpened(jax.vmap(row)(x))


def dense(down: Nodes, up: Nodes, killing: Nodes) -> Float[Array, "nodes nodes"]:
    """A chain's generator as a matrix."""
    return jnp.diag(down[1:], -1) + jnp.diag(up[:-1], 1) - jnp.diag(down + up + killing)


def exponential(generator: Array, dt: Scalar, squarings: int) -> Float[Array, "nodes nodes"]:
    """A short implicit step is squared, which holds however stiff the cells at a boundary are."""
    solved = linalg.inverse(jnp.eye(len(generator)) - _DIAGONAL * dt / 2**squarings * generator)
    short = (1 / _DIAGONAL - 1) * (solved @ solved) - (1 / _DIAGONAL - 2) * solved
    return jax.lax.scan(lambda matrix, _: (matrix @ matrix, None), short, length=squarings)[0]


def transitions(
    model: JumpDiffusion, nodes: Nodes, dt: Scalar, squarings: int = _SQUARINGS
) -> tuple[Array, Array, Array]:
    """Probabilities from node to node: of all paths and of those with no jump; node lengths."""
    t = jnp.zeros(())
    down, up, length = Cells.of(model, nodes, t).chain()
    without_jumps = dense(down, up, intensity(model, nodes, t))
    generators = jnp.stack([without_jumps + arrivals(model, nodes, t), without_jumps])
    whole = jax.vmap(lambda generator: exponential(generator, dt, squarings))(generators)
    return whole[0], whole[1], length
