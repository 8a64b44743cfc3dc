"""The small-time expansion for several states, which need not be reducible (Aït-Sahalia 2008).

With h = y − y₀, write the log-density as S(h, τ)/τ − (d/2)·log τ. The forward equation becomes

    τS_τ − S − (d/2)τ = ∇S·(U/2 + τb) + (τ/2)·div U + τ²c,

where U = V∇S, b = (div V)/2 − μ and c = (div div V)/2 − div μ. Give h the weight 1 and τ the weight
2. Then S starts with −h·V₀⁻¹h/2, and each further weight follows from those before it. An order K
keeps the weights up to 2K + 3, which leaves an error of the order τ^(K + 1).

A polynomial is an array of coefficients by monomial, with one column for each starting point.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._numerics import small


class Algebra:
    """Polynomials in h and τ up to a weight. The last monomial stands for all that are cut."""

    def __init__(self, size: int, top: int) -> None:
        every = itertools.product(*[range(top + 1)] * size, range(top // 2 + 1))
        kept = sorted((p for p in every if self._weight(p) <= top), key=self._weight)
        self.size, self.top, self.powers, self.count = size, top, np.array(kept), len(kept)
        self.weights, self._places = (
            np.array(list(map(self._weight, kept))),
            {p: i for i, p in enumerate(kept)},
        )

    @staticmethod
    def _weight(powers: tuple[int, ...]) -> int:
        return sum(powers) + powers[-1]

    def place(self, powers: np.ndarray) -> int:
        return self._places.get(tuple(powers), self.count)

    def shifted(self, axis: int, by: int) -> np.ndarray:
        """For each monomial, the place of that with this power changed."""
        step = by * np.eye(self.size + 1, dtype=int)[axis]
        return np.array([*(self.place(p + step) for p in self.powers), self.count])

    def slope(self, values: Array, axis: int) -> Array:
        return values[..., self.shifted(axis, 1), :] * np.append(
            self.powers[:, axis] + 1, 0
        ).reshape((1,) * (values.ndim - 2) + (-1, 1))

    def times_step(self, values: Array) -> Array:
        return values[..., self.shifted(self.size, -1), :]

    def of_weight(self, weight: int) -> np.ndarray:
        """Their places, padded to the number of the heaviest."""
        places = np.flatnonzero(self.weights == weight)
        return np.pad(
            places, (0, np.sum(self.weights == self.top) - places.size), constant_values=self.count
        )

    def factors(self, weights: range, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """For each weight and monomial, the pairs that give it. The first holds these axes only."""
        others = [i for i in range(self.size + 1) if i not in axes]
        firsts = np.flatnonzero(~self.powers[:, others].any(axis=1))
        pairs: list[list[Any]] = [[] for _ in range(self.count + 1)]
        for i, powers in enumerate(self.powers):
            divide = firsts[np.all(self.powers[firsts] <= powers, axis=1)]
            pairs[i] = [(j, self.place(powers - self.powers[j])) for j in divide]
        rows = [[pairs[i] for i in self.of_weight(w)] for w in weights]
        most = max(len(each) for row in rows for each in row)
        table = np.array(
            [[each + [(self.count,) * 2] * (most - len(each)) for each in row] for row in rows]
        )
        return table[..., 0], table[..., 1]

    def monomials(self, h: Array, step: Array) -> Float[Array, "rows monomials"]:
        """At each row of h, with the power of τ one lower, as the log-density has it."""
        found = (
            step[:, None] ** (self.powers[None, :, -1] - 1.0)
            if step.ndim
            else step ** (self.powers[None, :, -1] - 1.0)
        )
        for i in range(self.size):
            found = (
                found
                * jnp.stack([h[:, i] ** k for k in range(self.top + 1)], axis=1)[
                    :, self.powers[:, i]
                ]
            )
        return found


@functools.cache
def algebra(size: int, order: int) -> Algebra:
    return Algebra(size, 2 * order + 3)


@functools.cache
def _tables(ring: Algebra, axes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each weight from 3 on, the places that its step reads and writes."""
    weights, every = range(3, ring.top + 1), tuple(range(ring.size + 1))
    own, lower = (np.stack([ring.of_weight(w - k) for w in weights]) for k in (0, 1))
    return own, lower, *ring.factors(range(2, ring.top), axes), *ring.factors(weights, every)


def solve(
    ring: Algebra,
    axes: tuple[int, ...],
    mean: Float[Array, "states monomials points"],
    covariance: Float[Array, "states states monomials points"],
) -> Float[Array, "monomials points"]:
    """S from the Taylor series of μ and V, which depend on these `axes` only."""
    size, states, units = ring.size, range(ring.size), np.eye(ring.size + 1, dtype=int)
    spread = jnp.stack([ring.slope(covariance[:, j], j) for j in states]).sum(0)
    pull = ring.times_step(spread / 2 - mean)
    source = jnp.stack([ring.slope(pull[i], i) for i in states]).sum(0)
    source, local = ring.times_step(source), covariance[:, :, 0]
    up, back = np.stack([ring.shifted(i, 1) for i in states]), ring.shifted(size, -1)
    rises = np.stack([np.append(ring.powers[:, i] + 1.0, 0) for i in states])
    orders = np.maximum(np.append(ring.powers.sum(axis=1) - 1.0, 1), 1)
    own, lower, *pairs = _tables(ring, axes)
    # The places and factors that give τ·∂ᵢ, and τ·∂ᵢ∂ⱼ within one weight, as a matrix.
    once, factors = up[:, back[own]].swapaxes(0, 1), rises[:, back[own]].swapaxes(0, 1)
    twice = up[:, once].transpose(1, 0, 2, 3)[..., None] == own[:, None, None, None]
    twice = twice * (rises[:, once].transpose(1, 0, 2, 3) * factors[:, None])[..., None] / 2
    rows = np.arange(size)[:, None]

    def step(
        state: tuple[Array, Array, Array], row: tuple[Any, ...]
    ) -> tuple[tuple[Array, Array, Array], None]:
        series, slopes, flows = state
        own, lower, a, b, c, d, once, factors, twice, order, up, rises = row
        flows = flows.at[:, lower].set(
            jnp.sum(covariance[:, :, a] * slopes[None, :, b], axis=(1, 3))
        )
        right = jnp.sum(slopes[:, c] * (flows / 2 + pull)[:, d], axis=(0, 2)) + source[own]
        right += jnp.sum(flows[rows, once] * factors[..., None], axis=0) / 2
        new = right / order[:, None]
        for _ in range(ring.top // 2):  # the equation is triangular in the power of τ
            new = (right + jnp.sum(local[:, :, None] * (twice @ new), axis=(0, 1))) / order[:, None]
        series = series.at[own].set(new)
        slope = series[up] * rises[..., None]
        flow = jnp.sum(local[:, :, None] * slope[None], axis=1)
        return (series, slopes.at[:, lower].set(slope), flows.at[:, lower].add(flow)), None

    precision, pivots = jax.vmap(lambda v: small.solve(v, jnp.eye(size)), 2, -1)(local)
    squares = np.array([ring.place(units[i] + units[j]) for i in states for j in states])
    series = jnp.zeros_like(source).at[squares].add(-precision.reshape(size * size, -1) / 2)
    series = series.at[ring.place(units[size])].set(-jnp.log(2 * math.pi * pivots).sum(0) / 2)
    slopes = jnp.stack([ring.slope(series, i) for i in states])
    flows = (
        jnp.zeros_like(slopes)
        .at[np.arange(size), np.array([ring.place(u) for u in units[:-1]])]
        .set(-1.0)
    )
    tables = (
        own,
        lower,
        *pairs,
        once,
        factors,
        twice,
        orders[own],
        *(v[:, lower].swapaxes(0, 1) for v in (up, rises)),
    )
    return jax.lax.scan(step, (series, slopes, flows), tables)[0][0][:-1]
