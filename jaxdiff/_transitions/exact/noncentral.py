"""The noncentral χ² law of the square-root process."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._data.series import Transitions
from jaxdiff._model.law import Law
from jaxdiff._numerics import chebyshev, variates
from jaxdiff._numerics.bessel import log_ive
from jaxdiff._numerics.quadrature import half_line
from jaxdiff._numerics.variates import gamma
from jaxdiff._runtime.shapes import Floats, Rows, Scalar, Steps

_NODE_ROOT = 8  # 64 nodes stand in for the data in a sum of Bessel functions


class _Statistics(NamedTuple):
    """The functions of the data in which the square-root law's log-density is linear."""

    n: Floats
    move_squared: Floats  # (√x − √x0)²
    move_by_root: Floats  # (√x − √x0)·√x0
    x0: Floats
    log_x: Floats

    @classmethod
    def of(cls, x: Floats, x0: Floats) -> "_Statistics":
        root = jnp.sqrt(x0)
        move = jnp.sqrt(x) - root
        return cls(jnp.ones_like(x), move**2, move * root, x0, jnp.log(x))


class SquareRoot(Law):
    """2·rate·X is noncentral χ² with 2(order + 1) degrees of freedom.

    Its noncentrality is 2·rate·x0·exp(log_decay): Aït-Sahalia (1999), equation 20.
    """

    order: Steps
    rate: Steps
    log_decay: Steps

    def _elementary(self, statistics: _Statistics) -> Floats:
        """log c − (√u − √v)² + q·log(2v), expanded so that nothing cancels at short steps."""
        pull = -jnp.expm1(self.log_decay / 2)
        square = statistics.move_squared + pull * (
            2 * statistics.move_by_root + pull * statistics.x0
        )
        log_rate = jnp.log(self.rate)
        constant = log_rate + self.order * (log_rate + math.log(2))
        return statistics.n * constant - self.rate * square + self.order * statistics.log_x

    def _bessel(self, log_level: Floats) -> Floats:
        """log(I_q(z)·e^(−z)/z^q), where `log_level` is log √(x·x0). It is smooth at z = 0."""
        log_z = jnp.log(2 * self.rate) + self.log_decay / 2 + log_level
        log_z = jnp.maximum(log_z, -300.0)  # z itself would underflow
        return log_ive(self.order, log_z) - self.order * log_z

    def log_density(self, x: Floats, x0: Floats) -> Floats:
        statistics = _Statistics.of(x, x0)
        return self._elementary(statistics) + self._bessel((statistics.log_x + jnp.log(x0)) / 2)

    def tails(self, x: Floats, x0: Floats) -> Float[Array, "*shape 2"]:
        """The density integrated outward from x, away from the mode, on the scale of its decay.

        Unlike the Poisson series, this costs the same at any noncentrality.
        """
        u, v = self.rate * x0 * jnp.exp(self.log_decay), self.rate * x
        shape = self.order + 1
        radius = jnp.sqrt(shape**2 + 4 * u * v)
        slope = (shape + radius) / 2 - v  # of log(x·density) in log x, roughly
        scale = jax.lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(v / 2)))
        below = slope > 0

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            # Down in log x, where the density ends as a power; up in √x, where it is Gaussian.
            t = scale * node[0]
            shift = jnp.where(below, -t, 2 * jnp.log1p(t / 2))
            log_x = jnp.log(x) + shift
            statistics = _Statistics.of(jnp.maximum(x * jnp.exp(shift), 1e-300), x0)._replace(
                log_x=log_x
            )
            log_mass = (
                self._elementary(statistics) + self._bessel((log_x + jnp.log(x0)) / 2) + log_x
            )
            return total + node[1] * jnp.exp(log_mass - jnp.where(below, 0.0, shift / 2)), None

        tail = scale * jax.lax.scan(add, jnp.zeros_like(slope), half_line())[0]
        return jnp.stack([jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)], -1)

    def path(self, key: PRNGKeyArray, x0: Floats, n: int, jumps: Steps | float = 0.0) -> Rows:
        """No random term depends on the state, so all are drawn in bulk.

        For d > 1, χ²_d(λ) = χ²_(d−1) + (Z + √λ)². Otherwise it is χ²_d plus twice a gamma variate
        whose shape is Poisson(λ/2). That part is 0 if the Poisson process's first arrival E is
        later than λ/2, and else χ²_2(λ − 2E), to which the first rule applies.
        """
        keys, split = jax.random.split(key, 4), self.order > -0.45
        central = 2 * gamma(keys[0], self.order + jnp.where(split, 0.5, 1.0), (n,))
        arrival, second = jax.lax.cond(
            split,
            lambda: (jnp.zeros(n), jnp.zeros(n)),
            lambda: (
                2 * jax.random.exponential(keys[1], (n,)),
                jax.random.normal(keys[2], (n,)) ** 2,
            ),
        )

        def step(x: Floats, row: tuple[Array, ...]) -> tuple[Array, Array]:
            scale, decay, normal, central, arrival, second = row
            left = scale * decay * x - arrival
            shifted = (normal + jnp.sqrt(jnp.maximum(left, 1e-300))) ** 2 + second
            x = jnp.maximum((central + jnp.where(left >= 0, shifted, 0.0)) / scale, 1e-300)
            return x, x

        numbers = (jnp.broadcast_to(v, n) for v in (2 * self.rate, jnp.exp(self.log_decay)))
        central += 2 * self.rate * jumps
        rows = (*numbers, jax.random.normal(keys[3], (n,)), central, arrival, second)
        return jax.lax.scan(step, x0, rows)[1]

    def between(self, later: "SquareRoot", key: PRNGKeyArray, x0: Rows, x: Scalar) -> Rows:
        """Each step is a Poisson mixture of gamma laws, and so is their product.

        The two counts add up to a Poisson one and twice one of Bessel's law.
        """
        keys, rate = jax.random.split(key, 3), self.rate + later.rate * jnp.exp(later.log_decay)
        a = self.rate**2 * jnp.exp(self.log_decay) * x0 / rate
        b = later.rate**2 * jnp.exp(later.log_decay) * x / rate
        count = variates.poisson(keys[0], a + b) + 2 * variates.bessel(keys[1], self.order, a * b)
        return jnp.maximum(jax.random.gamma(keys[2], self.order + 1 + count) / rate, 1e-300)

    def summarize(self, data: Transitions) -> tuple[_Statistics, Array, Array]:
        """Five sums, and weighted nodes for the Bessel term: a pass then costs the same at any n.

        The nodes are spread in log(level + offset). The offset, where z is near 1, keeps that
        range short when the series comes arbitrarily close to zero.
        """
        each = _Statistics.of(data.x, data.x0)
        sums = _Statistics(*(jnp.sum(data.weight * column) for column in each))
        offset = jax.lax.stop_gradient(sums.move_squared / sums.n / 2)
        position = jnp.log(jnp.sqrt(data.x) * jnp.sqrt(data.x0) + offset)
        low = jax.lax.stop_gradient(jnp.min(position))
        half = jax.lax.stop_gradient(jnp.max(position) - low) / 2 + 1e-3
        weights = chebyshev.node_weights((position - low) / half - 1, data.weight, _NODE_ROOT)
        levels = jnp.exp(low + half * (chebyshev.nodes(_NODE_ROOT**2) + 1)) - offset
        return sums, jnp.log(levels), weights

    def total(self, summary: tuple[_Statistics, Array, Array]) -> Scalar:
        sums, log_levels, weights = summary
        return self._elementary(sums) + jnp.sum(weights * self._bessel(log_levels))
