"""The transform: E[exp(−∫r + u·Y) | Y₀] = exp(A + B·Y₀), where A and B solve Riccati equations."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxdiff._model.diffusion import with_slope
from jaxdiff._numerics import complex, small
from jaxdiff._numerics.special import exprel, polynomial
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.linear import linear_moments, with_integral

_BOND_STEPS = 48
_BOND_NODES = 32


def rates(process: AffineProcess, b: Array, discount: float) -> Array:
    """The derivatives of A and of B in the horizon."""
    terms = process.terms
    bend = jnp.sum(terms.covariance * jnp.outer(b, b)[None], axis=(1, 2)) / 2
    found = jnp.sum(terms.drift * b[None], axis=1) + bend - discount * terms.rate
    if process.jumps is None:
        return found
    excess = process.jumps(b[0] + 0j) - 1
    return found + terms.intensity * (excess if jnp.iscomplexobj(b) else excess.real)


def _graded(horizon: Scalar, speed: Scalar, share: Floats) -> Floats:
    """Times from 0 to the horizon, which crowd at the start if something quick happens there."""
    grade = jax.lax.stop_gradient(jnp.log1p(speed * horizon))
    return horizon * share * exprel(grade * share) / exprel(grade)


def rosenbrock(
    change: Callable[[Array], Array], u: Array, horizon: Scalar, speed: Scalar, steps: int
) -> Array:
    """A and B by Shampine's Rosenbrock method of order 4 (1982), which is stable at any speed."""

    def slope(y: Array) -> Array:
        return change(y[1:])

    def step(y: Array, h: Scalar) -> tuple[Array, None]:
        units = jnp.eye(y.size, dtype=y.dtype)
        first, jacobian = jax.vmap(lambda v: jax.jvp(slope, (y,), (v,)), out_axes=(None, 1))(units)
        inverse = small.solve(2 * units - h * jacobian, units)[0]

        def stage(rate: Array, earlier: Array | float) -> Array:
            return jnp.sum(inverse * (h * rate + earlier)[None], axis=1)

        g1 = stage(first, 0.0)
        g2 = stage(slope(y + 2 * g1), -8 * g1)
        last = slope(y + (48 * g1 + 6 * g2) / 25)
        g3 = stage(last, (372 * g1 + 60 * g2) / 25)
        g4 = stage(last, -(112 * g1 + 54 * g2 + 50 * g3) / 125)
        return y + (228 * g1 + 54 * g2 + 25 * g3 + 125 * g4) / 108, None

    lengths = jnp.diff(_graded(horizon, 4 * speed, jnp.linspace(0, 1, steps + 1)))
    return jax.lax.scan(step, jnp.append(0, u), lengths)[0]


def _stepped(
    process: AffineProcess, u: Array, horizon: Scalar, discount: float, steps: int
) -> Array:
    terms = process.terms
    speed = jnp.abs(terms.drift[1:]).sum() + jnp.abs(terms.covariance[1:]).sum() ** 0.5
    return rosenbrock(lambda b: rates(process, b, discount), u, horizon, speed, steps)


def _extrapolated(process: AffineProcess, u: Array, horizon: Scalar, discount: float) -> Array:
    coarse, fine = (_stepped(process, u, horizon, discount, k * _BOND_STEPS) for k in (1, 2))
    agree = jnp.abs(fine - coarse).max() <= 1e-3 * jnp.abs(fine).max()
    return jnp.where(agree, fine + (fine - coarse) / 15, jnp.nan)


def _duration(speed: Floats, bend: Floats, time: Floats) -> Floats:
    """The solution of b′ = 1 − speed·b − bend·b²/2 from zero, or NaN once it has exploded.

    This is Cox, Ingersoll and Ross's B, for either sign of each coefficient and for zeros.
    """
    square = speed**2 + 2 * bend
    z = square * time**2 / 4
    is_near = z < 1
    # cosh √z and sinh √z / √z are series in z, so no root is taken where it is small or imaginary.
    even, odd = (
        polynomial(tuple(1 / math.factorial(k) for k in range(first, 30, 2)), jnp.clip(z, -10, 2))
        for first in (0, 1)
    )
    root = jnp.sqrt(jnp.where(is_near, 1.0, square))
    total = root + jnp.where(speed < 0, -speed, speed)
    decay = jnp.exp(-root * time)
    above = jnp.where(is_near, time * odd, (1 - decay) / root)
    pull = jnp.where(speed < 0, bend / total, total / 2)  # (root + speed)/2, which may cancel
    below = jnp.where(is_near, even + speed / 2 * above, decay + pull * above)
    return above / jnp.where((below > 0) & (z > -(math.pi**2)), below, jnp.nan)


def _uncoupled(process: AffineProcess, maturity: Scalar) -> Array:
    """Each B in closed form, and A as the integral of its rate, by two Gauss–Legendre rules."""
    terms, own = process.terms, np.arange(len(process.form.logs))
    weights = terms.rate[1:]
    speeds, bends = -terms.drift[own + 1, own], weights * terms.covariance[own + 1, own, own]
    quickest = jnp.sqrt(speeds**2 + 2 * jnp.abs(bends)).max()
    nodes, masses = np.hstack([legendre.leggauss(k * _BOND_NODES) for k in (1, 2)])
    times, widths = with_slope(
        lambda z: _graded(maturity, jax.lax.stop_gradient(quickest), (z + 1) / 2),
        jnp.asarray(nodes),
    )
    b = jax.vmap(lambda t: -weights * _duration(speeds, bends, t))(jnp.append(times, maturity))
    parts = masses * widths * jax.vmap(lambda b: rates(process, b, 1.0)[0])(b[:-1])
    coarse, fine = parts[:_BOND_NODES].sum(), parts[_BOND_NODES:].sum()
    agree = jnp.abs(fine - coarse) <= 1e-4 * jnp.abs(parts).sum()
    return jnp.where(agree & jnp.isfinite(b[-1]).all(), jnp.append(fine, b[-1]), jnp.nan)


def bond_loadings(process: AffineProcess, maturity: Scalar) -> Float[Array, " terms"]:
    """A and B of a bond's log price. They are NaN where the price is infinite."""
    terms, size = process.terms, len(process.form.logs)
    if process.form.is_gaussian and process.jumps is None:  # then the rate's integral is Gaussian
        wider = with_integral(terms.drift, terms.covariance[:1], terms.rate[:, None])
        law = linear_moments(*wider, maturity)
        return jnp.append(law.covariance[0, -1, -1] / 2 - law.shift[-1], -law.slope[-1, :-1])
    if process.form.is_uncoupled and not process.form.is_excited:
        return _uncoupled(process, maturity)
    return _extrapolated(process, jnp.zeros(size), maturity, 1.0)


def undiscounted(process: AffineProcess, u: Array, horizon: Scalar) -> Float[Array, " terms"]:
    """A and B for a real u. They are NaN where the expectation is infinite."""
    return _extrapolated(process, u, horizon, 0.0)


def exponents(
    process: AffineProcess, u: Complexes, dt: Scalar, points: int
) -> tuple[Complexes, Complexes]:
    """A and B of one state, undiscounted, for an array of u. `points` resolve the jumps' timing."""
    terms, form = process.terms, process.form
    if form.is_excited:
        both = jax.vmap(lambda v: _stepped(process, v[None], dt, 0.0, points))(u.ravel())
        return both[:, 0].reshape(u.shape), both[:, 1].reshape(u.shape)
    (push, speed), (floor, slope) = terms.drift[:, 0], terms.covariance[:, 0, 0]
    speed = speed if form.reverts else jnp.zeros(())

    def flow(time: Floats) -> tuple[Complexes, Complexes]:
        """B after each time, on a new last axis, and the denominator of that Möbius map."""
        decayed = jnp.tensordot(u, jnp.exp(speed * time), 0)
        if form.is_gaussian:
            return decayed, jnp.ones_like(decayed)
        below = 1 - jnp.tensordot(u, slope / 2 * time * exprel(speed * time), 0)
        below = jnp.where(below.real > 0, below, jnp.nan)
        return decayed * complex.inverse(below), below

    b, below = (v[..., 0] for v in flow(dt[None]))
    if form.is_gaussian:
        a = u * dt * (push * exprel(speed * dt) + u * (floor / 2 * exprel(2 * speed * dt)))
    else:  # measured from the end at which the variance is zero
        end = -floor / slope
        a = (u - b) * end - 2 * (push + speed * end) / slope * complex.log(below)
    if process.jumps is None:
        return a, b
    if form.is_gaussian and not form.reverts:
        return a + terms.intensity[0] * dt * (process.jumps(u) - 1), b
    z, weights = legendre.leggauss(points)
    remembered = jnp.minimum(dt, jax.lax.stop_gradient(30 / jnp.maximum(-speed, 1e-100)))
    times, widths = with_slope(
        lambda z: _graded(remembered, jnp.abs(speed), (z + 1) / 2), jnp.asarray(z)
    )
    excess = process.jumps(flow(times)[0]) - 1
    return a + jnp.sum(
        excess * jnp.expand_dims(terms.intensity[0] * weights * widths, range(u.ndim)), -1
    ), b
