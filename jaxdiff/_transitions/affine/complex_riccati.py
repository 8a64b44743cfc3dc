"""The Riccati equations for complex arguments, in closed form or by steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar
from jaxdiff._transitions.affine.riccati import rosenbrock

_STEPS = 64


@jax.custom_jvp
def _root(z: Complexes) -> Complexes:
    """The principal one, on the negative axis too."""
    large = jnp.sqrt((jnp.sqrt(complex.squared_modulus(z)) + jnp.abs(z.real)) / 2) + 1e-100
    small, sign = z.imag / (2 * large), jnp.where(z.imag < 0, -1.0, 1.0)
    return jax.lax.complex(
        jnp.where(z.real < 0, sign * small, large), jnp.where(z.real < 0, sign * large, small)
    )


_root.defjvps(lambda change, value, z: change * (0.5 * complex.inverse(value)))


def solved(
    source: Complexes, slope: Complexes, bend: Floats, start: Complexes, time: Scalar
) -> tuple[Complexes, Complexes, Array]:
    """Of b′ = source + slope·b + bend·b²/2: b, its integral, and whether a real b has exploded.

    It is measured from the stable root, which keeps the logarithm on its principal branch.
    """
    speed = _root(slope * slope - 2 * bend * source)
    falls = slope.real <= 0  # each form of the root cancels where the other does not
    root = jnp.where(falls, 2 * source, -slope - speed) * complex.inverse(
        jnp.where(falls, speed - slope, bend + 0j)
    )
    gap, lost = start - root, complex.expm1(-speed * time)
    area = -gap * lost * complex.inverse(speed)
    x = bend / 2 * area
    is_small, log = complex.squared_modulus(x) < 1e-8, complex.log(1 - x)
    series = 1 + x * (1 / 2 + x * (1 / 3 + x / 4))
    ratio = jnp.where(is_small, series, -log * complex.inverse(jnp.where(is_small, 1.0, x)))
    # From a large start b is far smaller than the gap, so this form subtracts nothing.
    b = root + gap * (1 + lost) * complex.inverse(1 - x)
    return b, root * time + area * ratio, jnp.abs(log.imag + speed.imag * time / 2) > 1


def stepped(
    rates: Callable[[Complexes], Complexes], start: Complexes, time: Scalar, speed: Scalar
) -> tuple[Complexes, Complexes]:
    """A and B by Richardson's extrapolation, and an estimate of their errors.

    `rates` takes B, and `speed` is that of its first moves. NaN stands for an explosion.
    """
    coarse, fine = (rosenbrock(rates, start, time, speed, k * _STEPS) for k in (1, 2))
    gap = fine - coarse
    agree = complex.squared_modulus(gap).max() <= 1e-6 * complex.squared_modulus(fine).max()
    return jnp.where(agree, fine + gap / 15, jnp.nan), gap / 100
