"""The small-time expansion for coefficients that have only two derivatives, as splines do.

Y = ∫dx/σ has unit diffusion and the drift m. With λ = −(m² + m′)/2, Girsanov's theorem gives

    p_Y(y | y₀) = φ_τ(y − y₀) · exp(∫m dy) · E exp(∫λ(B_t) dt),

where B is a Brownian bridge from y₀ to y. The usual series expands λ around the chord, and so needs
derivatives that λ lacks at a knot. Here λ is averaged over points to each side of the chord. Where
it is smooth, the two agree up to the order that is kept.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion, coefficient, drift, with_slope
from jaxdiff._runtime.errors import require_count
from jaxdiff._runtime.shapes import Flag, Floats, Rows, Scalar, Steps, Tails
from jaxdiff._runtime.tracing.batching import each_transition
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.autoregression import normal_log_density
from jaxdiff._transitions.grid.grid import integrated_tails
from jaxdiff._transitions.statistics import SufficientStatistics

_NODES = {2: 5, 3: 11}  # along a move, by order. Each is odd, so that one lies in the middle.
_BLOCK = 2048
_DIVERGES = 1.0  # a logarithm of E exp(∫λ) above this is no small correction


class _Local(NamedTuple):
    mu: Floats
    sigma: Floats
    slope: Floats  # of sigma
    potential: Floats  # λ

    @classmethod
    def at(cls, model: Diffusion, x: Floats) -> "_Local":
        def with_sigma_slope(x: Floats) -> Array:
            return jnp.stack(with_slope(lambda x: coefficient(model, "diffusion", x, 0.0), x))

        (sigma, slope), (_, bend) = with_slope(with_sigma_slope, x)
        mu, pull = with_slope(lambda x: drift(model, x, 0.0), x)
        m, m_y = mu / sigma - slope / 2, pull - mu * slope / sigma - sigma * bend / 2
        return cls(mu, sigma, slope, -(m**2 + m_y) / 2)


class BridgeExpansion(Density):
    """For one state on the whole line, with a positive diffusion, and free of time.

    Order 2 has the mean of ∫λ over the bridge. Order 3 has its variance too, and more nodes.
    """

    order: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        require_count("order", self.order, 3, least=2)

    def __repr__(self) -> str:
        return f"BridgeExpansion({self.order})"

    def parts(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps) -> tuple[Rows, Rows]:
        """The log-density without the expectation over the bridge, and the logarithm of that."""
        x, x0, dt = jnp.broadcast_arrays(x, x0, dt)
        z, weights = (v[:, None] for v in legendre.leggauss(_NODES[self.order]))
        u, weights, move = (z + 1) / 2, weights / 2, x - x0
        points = x0[None] + u * move[None]
        chord = _Local.at(model, points)
        secant = jnp.sum(weights / chord.sigma, axis=0)  # (y − y₀)/(x − x₀), also where both are 0
        shares = weights / (chord.sigma * secant[None])  # of the step's time
        first, last = jnp.log(coefficient(model, "diffusion", jnp.stack([x0, x]), 0.0))
        value = normal_log_density(move * secant, jnp.zeros(()), dt) + (first - 3 * last) / 2
        value += move * jnp.sum(weights * chord.mu / chord.sigma**2, axis=0)
        along = dt * jnp.sum(shares * chord.potential, axis=0)

        def beside(nodes: slice, reach: Floats) -> tuple[Array, Array]:
            """The first and the second difference of λ, over this distance in y."""
            _, sigma, slope, potential = (v[nodes] for v in chord)
            steps = jnp.stack([reach, -reach])
            moved = points[None, nodes] + sigma[None] * steps * (1 + slope[None] * steps / 2)
            above, below = _Local.at(model, moved).potential
            return (above - below) / 2, above + below - 2 * potential

        if self.order == 2:
            # Over its whole time, the bridge has the moments τ/6 and τ²/10 around the chord.
            bend = beside(slice(len(u) // 2, len(u) // 2 + 1), jnp.sqrt(0.6 * dt)[None])[1][0]
            return value, along + dt * bend * (5 / 36)
        below = np.tri(len(u)) - np.eye(len(u)) / 2  # integrates up to each node
        times = u + below @ (shares - weights)
        reach = jnp.sqrt(3 * dt[None] * times * (1 - times))  # Gauss and Hermite's three points
        rise, bend = beside(slice(None), reach)
        # ∫λ′B dt has the variance of the running integral of λ′, over a uniform time.
        running = below @ (shares * rise / reach)
        spread = jnp.sum(shares * running**2, axis=0) - jnp.sum(shares * running, axis=0) ** 2
        return value, along + dt * jnp.sum(shares * bend, axis=0) / 6 + dt**3 * spread / 2

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        value, series = self.parts(model, x, x0, dt)
        # A series that diverges would draw a search to infinity, so it levels off.
        excess = jnp.maximum(series - _DIVERGES, 0.0)
        return value + jnp.where(excess > 0, _DIVERGES + jnp.tanh(excess), series)

    def _from_one_state(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        value, series = self.parts(model, x, x0, dt)
        # Far out the series diverges, and would outweigh the whole density.
        return jnp.where(series < 3, value + series, -jnp.inf)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        def one(x: Floats, *start: Array) -> Array:
            masses = integrated_tails(
                model, lambda v: self._from_one_state(model, v, *start), x, *start
            )
            return masses / masses.sum()

        return each_transition(one, x, x0, dt, t0)

    def _is_costly(self, model: Diffusion) -> bool:
        return True

    def _rows_at_once(self, model: Diffusion) -> int:
        return _BLOCK

    def _summarize(self, model: Diffusion, data: Transitions) -> SufficientStatistics:
        return _Watched(self)


class _Watched(SufficientStatistics):
    """The plain sum, which knows where the series diverges."""

    density: BridgeExpansion

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        def block(rows: Transitions) -> Scalar:
            return rows.total(self.density.log_density(model, rows.x, rows.x0, rows.dt, rows.t0))

        return data.sum_blocks(block, _BLOCK)

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        def diverging(rows: Transitions) -> Scalar:
            return rows.total(self.density.parts(model, rows.x, rows.x0, rows.dt)[1] > _DIVERGES)

        return data.sum_blocks(diverging, _BLOCK) == 0
