"""The coefficients of the small-time expansion, on a Chebyshev table.

Y = ∫dx/σ has unit diffusion and the drift m = Σ τ^i m_i. With s = y − y₀,

    log p_Y = −½ log 2πτ − s²/2τ + Σ τ^k C_k(s).

The forward equation gives C₀′ = m₀ and, with sums over i + j = k − 1,

    k C_k + s C_k′ = s m_k − m′_(k−1) + ½ C″_(k−1) − Σ m_i C_j′ + ½ Σ C_i′ C_j′.

So C_k is an average of the right side over the segment from y₀ to y. No step divides by s, which
is why the result and its derivatives hold at x = x0. This is the expansion of Aït-Sahalia (1999),
equations 11 and 12, and for m that depends on time it is Choi's, as Rujivan uses it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._numerics import chebyshev
from jaxdiff._runtime.shapes import Nodes


def differentiate(values: Float[Array, "*batch nodes"]) -> Array:
    """d/dz along the last axis."""
    return values @ chebyshev.differentiation(values.shape[-1]).T


def average(values: Float[Array, "*batch nodes"], power: int, anchor: float | None) -> Array:
    """∫₀¹ u^power f du along the segment from the anchor to each node."""
    count = values.shape[-1]
    matrix = chebyshev.segment_average(count, power, anchor)
    if anchor is None:
        return jnp.einsum("azf,af->az", matrix, jnp.broadcast_to(values, (count, count)))
    return values @ matrix.T


def coefficients(
    slope: Float[Array, "*batch nodes"], drifts: Sequence[Array], order: int, anchor: float | None
) -> list[Array]:
    """C₀, ..., C_order at the nodes, given dy/dz and the m_i there (those left out are 0).

    Each row starts at `anchor`. With no anchor there is one row of input, and row a of the
    result starts at node a.
    """
    z = chebyshev.nodes(slope.shape[-1])
    offset = z[None, :] - (z[:, None] if anchor is None else anchor)
    secant = average(slope, 0, anchor)  # s/offset
    terms = [offset * average(drifts[0] * slope, 0, anchor)]
    primes = [drifts[0]]
    for k in range(1, order + 1):
        right = differentiate(primes[k - 1]) / (2 * slope)
        right += sum(primes[i] * primes[k - 1 - i] for i in range(k)) / 2
        right -= sum(m * primes[k - 1 - i] for i, m in enumerate(drifts[:k]))
        if k <= len(drifts):
            right -= differentiate(drifts[k - 1]) / slope
        if k < len(drifts):
            right += offset * secant * drifts[k]
        terms.append(average(secant ** (k - 1) * slope * right, k - 1, anchor) / secant**k)
        primes.append(differentiate(terms[k]) / slope)
    return terms


def between_nodes(slope: Nodes, drift: Nodes, order: int) -> list[Array]:
    """C₀, ..., C_order from each node to each node, for a model that does not use time.

    With λ = −(m² + m′)/2, C₁ is the mean of λ between y₀ and y, and 2s²·C₂ = λ(y₀) + λ(y) − 2C₁.
    Those need only antiderivatives at the nodes, and so cost a tenth of the recursion.
    """
    if order > 2:
        return coefficients(slope[None], [drift[None]], order, None)
    count = slope.size
    antiderivative = chebyshev.antiderivative(count)
    is_same, pull = np.eye(count, dtype=bool), -(drift**2 + differentiate(drift) / slope) / 2

    def across(values: Nodes) -> Array:
        """The integral over y."""
        integral = antiderivative @ (values * slope)
        return integral[None] - integral[:, None]

    inverse = 1 / jnp.where(is_same, 1.0, across(jnp.ones(count)))
    first = jnp.where(is_same, pull[None], across(pull) * inverse)
    bend = differentiate(differentiate(pull) / slope) / slope
    second = ((pull[None] + pull[:, None]) / 2 - first) * inverse**2
    return [across(drift), first, jnp.where(is_same, bend[None] / 12, second)][: order + 1]
