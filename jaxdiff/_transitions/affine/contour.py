"""The integral of exp(L(z) − zk)/2πi from −i∞ to i∞, which turns a transform into a price.

The path crosses the real axis near the integrand's saddle, so that a tiny price keeps its digits.
It is a hyperbola, bent to the side on which the integrand dies soonest, and the trapezoid rule in
its parameter converges geometrically. The path has no derivatives, as the integral ignores it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

_POINTS = 16
_CONE = np.pi / 4  # beyond this angle a normal law's transform grows
_BENDS = np.array([0.0, 0.17, -0.17, 0.4, -0.4])
_PROBES = np.append(0.0, np.geomspace(1.2, 20.0, 13))


def saddle(height: Callable[[Floats], Floats], stages: int) -> tuple[Scalar, Scalar]:
    """The middle and the half-width of the valley of a convex function of a positive number."""

    def zoom(ends: Floats, _: None) -> tuple[Floats, tuple[Floats, Floats]]:
        step = (ends[1] - ends[0]) / (_POINTS + 1)
        logs = ends[0] + step * np.arange(1, _POINTS + 1)
        heights = jnp.nan_to_num(height(jnp.exp(logs)), nan=jnp.inf, posinf=jnp.inf)
        is_low = heights <= heights.min() + 2
        low = jnp.where(is_low, logs, jnp.inf).min()
        high = jnp.where(is_low & (heights < jnp.inf), logs, low).max()
        return jnp.stack([low - step, high + step]), (jnp.exp(jnp.stack([low, high])), step)

    ends, steps = jax.lax.scan(zoom, jnp.array([-4.0, 13.0]), length=stages)[1]
    middle = ends[-1].mean()
    return middle, jnp.maximum(ends[-1, 1] - middle, middle * steps[-1] / 2)


def _decay(changes: Complexes, depth: float) -> tuple[Scalar, Scalar]:
    """Where the exponent has fallen by `depth`, and the angle of that fall to its phase."""
    probes, sizes = jnp.asarray(_PROBES), changes.real + _PROBES
    last = jnp.argmax(sizes < -depth)
    start, end, before, after = probes[last - 1], probes[last], -sizes[last - 1], -sizes[last]
    fall = jnp.maximum(before, 1.0)  # its logarithm is nearly linear in the parameter
    reach = jnp.where(
        before > 1, start + (end - start) * jnp.log(depth / fall) / jnp.log(after / fall), end
    )
    hump = jnp.where(np.arange(probes.size) < last, changes.real, 0.0).max()
    angle = jnp.arctan2(-changes[last].real, jnp.abs(changes[last].imag)) / (1 + hump)
    return jnp.where(last > 0, reach, jnp.nan), angle


class Contour(NamedTuple):
    """The upper half of the path. The lower half gives the complex conjugate."""

    z: Complexes
    weights: Complexes
    k: Scalar  # of those that it serves, the one for which the integrand dies last

    @classmethod
    def through(
        cls,
        envelope: Callable[[Complexes], Complexes],
        centre: Scalar,
        width: Scalar,
        ks: tuple[Scalar, Scalar],
        nodes: int,
        depth: float,
    ) -> "Contour":
        """For k between two ends. `envelope` is L, or has a larger real part and fewer ripples.

        The path stops where the integrand's logarithm has fallen by `depth`.
        """
        shapes = np.outer(_BENDS, np.cosh(_PROBES) - 1) + 1j * np.sinh(_PROBES)[None]
        found = envelope((centre + width * shapes).ravel()).reshape(shapes.shape)
        changes = (found - found[:, :1])[None] - width * jnp.tensordot(jnp.stack(ks), shapes, 0)
        reaches, angles = jax.vmap(jax.vmap(lambda v: _decay(v, depth)))(changes)
        # The rule's error is exp(−2π·margin/step), if the path could turn by the margin.
        reach, margin = reaches.max(axis=0), jnp.minimum(angles.min(axis=0), _CONE - abs(_BENDS))
        best = jnp.argmax(jnp.nan_to_num(margin / reach, nan=-jnp.inf))
        bend, step = jnp.asarray(_BENDS)[best], reach[best] / nodes
        grown = jnp.exp(step * np.arange(nodes))
        sinh, cosh = (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
        masses = step * width / np.pi * np.append(0.5, np.ones(nodes - 1))
        return cls(
            jax.lax.complex(centre + width * bend * (cosh - 1), width * sinh),
            jax.lax.complex(masses * cosh, -masses * bend * sinh),
            jnp.where(bend > 0, *ks),
        )

    def weighted(self, exponents: Complexes) -> "Contour":
        """With exp(L(z) − zk) among the weights."""
        return self._replace(weights=self.weights * complex.exp(exponents - self.z * self.k))


def integrals(
    paths: Contour, doubts: Complexes, ks: Vector, chosen: Array
) -> tuple[Vector, Vector]:
    """For each k along the `chosen` one of a stack of weighted contours, and estimates of error.

    `doubts` are the errors of L. The sums are matrix products, or XLA would compute L for each k.
    """

    def sums(factors: Array, weights: Array) -> Vector:
        return (factors @ weights.T).real[np.arange(ks.size), chosen]

    exponents = paths.z[chosen] * (paths.k[chosen] - ks)[:, None]
    factors, weights = complex.exp(exponents), paths.weights
    values, nodes = sums(factors, weights), np.arange(weights.shape[1])[None]
    exponents, factors, weights, doubts = stop_gradient((exponents, factors, weights, doubts))
    moduli, sizes = jnp.exp(exponents.real), jnp.abs(weights.real) + jnp.abs(weights.imag)
    mass, tail = sums(moduli, sizes), sums(moduli[:, -2:], sizes[:, -2:])
    # Every other node gives a rule whose error is larger, and mostly far larger.
    gap = jnp.abs(sums(factors, weights * (-1.0) ** nodes))
    errors = gap + tail + 1e-15 * mass
    return values, errors + jnp.abs(sums(factors, weights * doubts))
