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

from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar

_POINTS = 16
_BENDS = np.array([0.0, 0.4, -0.4])  # half the angle beyond which a normal law's transform grows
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


class Contour(NamedTuple):
    """The upper half of the path. The lower half gives the complex conjugate."""

    z: Complexes
    weights: Complexes
    k: Scalar  # of those that it serves, the one for which the integrand dies last

    @classmethod
    def through(
        cls,
        envelope: Callable[[Complexes], Floats],
        centre: Scalar,
        width: Scalar,
        ks: tuple[Scalar, Scalar],
        nodes: int,
        depth: float,
    ) -> "Contour":
        """For k between two ends. It stops where a bound on Re L has fallen by `depth`."""
        shapes = np.outer(_BENDS, np.cosh(_PROBES) - 1) + 1j * np.sinh(_PROBES)[None]
        slowest = jnp.where(_BENDS > 0, *ks)
        sizes = envelope((centre + width * shapes).ravel()).reshape(shapes.shape)
        sizes += _PROBES[None] - sizes[:, :1] - width * shapes.real * slowest[:, None]
        last = jnp.argmax(sizes < -depth, axis=1)
        before, after = (sizes[np.arange(_BENDS.size), i] for i in (last - 1, last))
        start, end = (jnp.asarray(_PROBES)[i] for i in (last - 1, last))
        # The logarithm of the fall is nearly linear in the parameter.
        fall = jnp.maximum(-before, 1.0)
        reach = start + (end - start) * jnp.log(depth / fall) / jnp.log(-after / fall)
        reach = jnp.where(before < -1, reach, end)
        is_passed = np.arange(_PROBES.size)[None] < last[:, None]
        hump = jnp.where(is_passed, sizes - _PROBES[None], 0.0).max(axis=1)
        cost = jnp.where(last > 0, reach + hump, jnp.nan)
        best = jnp.argmin(jnp.where(jnp.isnan(cost), jnp.inf, cost))
        bend, step = jnp.asarray(_BENDS)[best], (reach + 0 * cost)[best] / nodes
        grown = jnp.exp(step * np.arange(nodes))
        sinh, cosh = (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
        masses = step * width / np.pi * np.append(0.5, np.ones(nodes - 1))
        return cls(
            jax.lax.complex(centre + width * bend * (cosh - 1), width * sinh),
            jax.lax.complex(masses * cosh, -masses * bend * sinh),
            slowest[best],
        )

    def weighted(self, exponents: Complexes) -> "Contour":
        """With exp(L(z) − zk) among the weights."""
        return self._replace(weights=self.weights * complex.exp(exponents - self.z * self.k))

    def integral(self, k: Scalar, doubts: Complexes) -> tuple[Scalar, Scalar]:
        """Of a `weighted` contour, and an estimate of its error, given the errors of L."""
        terms = self.weights * complex.exp(self.z * (self.k - k))
        plain, doubts = jax.lax.stop_gradient((terms, doubts))
        sizes = jnp.abs(plain.real) + jnp.abs(plain.imag)
        mass = sizes.sum() + 1e-300
        # Every other node gives a rule with about half as many digits.
        gap = jnp.abs(plain.real @ (-1.0) ** np.arange(sizes.size))
        error = gap * jnp.minimum(1.0, 300 * gap / mass) + sizes[-2:].sum() + 1e-15 * mass
        return terms.real.sum(), error + jnp.abs(jnp.sum(plain * doubts).real)
