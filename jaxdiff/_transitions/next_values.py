"""The law of the next value as points with probabilities, for integrals against any density."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.confined import confined
from jaxdiff._model.diffusion import Diffusion, domain, volatility
from jaxdiff._numerics.quadrature import gauss_legendre
from jaxdiff._runtime.shapes import Scalar
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.grid.backward import nodes_around
from jaxdiff._transitions.grid.grid import Cells


def next_values(
    model: Diffusion, density: Density, x0: Scalar, dt: Scalar, t0: Scalar, cells: int, points: int
) -> tuple[Array, Array]:
    """From one state, in ascending order. The first and last point hold what lies past the grid."""
    process = confined(model, x0, x0, dt, t0)
    states = domain(process)
    nodes = nodes_around(process, x0, x0, 1.5 * dt, t0, cells)
    line, weights = (v.ravel() for v in gauss_legendre(nodes[:-1], nodes[1:], points))
    ends = states.constrain(nodes[np.array([0, -1])])
    beyond = Cells.of(process, nodes, t0 + dt).beyond * volatility(process, ends, t0 + dt)
    # Only a boundary that the process reaches has mass to speak of next to it.
    near = jnp.array([ends[0] - states.lower, states.upper - ends[1]])
    beyond = jnp.where(jnp.isfinite(near) & (beyond < 1e6 * near), beyond, 0.0)
    x = jnp.concatenate([ends[:1], states.constrain(line), ends[1:]])
    weights = jnp.concatenate([beyond[:1], weights * states.stretch(line), beyond[1:]])
    return x, weights * jnp.exp(density._from_one_state(model, x, x0, dt, t0))
