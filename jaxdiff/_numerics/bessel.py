"""The modified Bessel function of real order, with derivative rules in both arguments.

Both branches have the shape ``elementary terms + log(polynomial)``, and the polynomial's
coefficients depend on the order alone. So one Horner pass gives the value and every first and
second derivative, which is many times cheaper to run and to compile than autodiff.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxdiff._runtime.shapes import Floats, Scalar

SWITCH = 20.0  # Debye's expansion where hypot(order, z) is larger, else the power series
_DEBYE_TERMS = 12
_POWERS = np.arange(3 * _DEBYE_TERMS + 1)

# The derivatives that are carried, as (times in the order, times in log z), by total degree.
_DERIVATIVES = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]


@functools.cache
def _debye_table() -> np.ndarray:
    """Entry (m, k) is the coefficient of p^m in Debye's polynomial u_k (DLMF 10.41.9)."""
    table = np.zeros((_POWERS.size, _DEBYE_TERMS + 1))
    u, p = Polynomial([1.0]), Polynomial([0.0, 1.0])
    for k in range(_DEBYE_TERMS + 1):
        table[: u.coef.size, k] = u.coef
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


def _debye_coefficients(q: Scalar, radius: Scalar, degree: int) -> list[Array]:
    """Σ u_k(q/s)/q^k as a polynomial in radius/s, and its derivatives in q."""
    terms = np.arange(_DEBYE_TERMS + 1)
    exponents = np.maximum(_POWERS[:, None] - terms, 0)
    ratios = (q / radius) ** _POWERS
    table, rows = _debye_table() * ((1 / radius) ** terms)[None, :], []
    for _ in range(degree + 1):
        rows.append(jnp.sum(table * ratios[exponents], axis=1))
        table, exponents = table * exponents / radius, np.maximum(exponents - 1, 0)
    return rows


def _series_coefficients(q: Scalar) -> tuple[list[Array], list[Array]]:
    """Σ y^k / (k! (q + 1)...(q + k)) as a polynomial in y, log Γ(q + 1), and their derivatives.

    The same products shift Γ into the range of Stirling's series (DLMF 5.11.1). That halves the
    kernel's compile time, compared with JAX's gammaln, digamma and polygamma.
    """
    k = _POWERS[1:]
    inverse = 1 / (q + k)
    included = k <= _POWERS[:, None]
    value = jnp.prod(jnp.where(included, (inverse / k)[None, :], 1.0), axis=1)
    first = jnp.sum(included * inverse[None, :], axis=1)
    second = jnp.sum(included * inverse[None, :] ** 2, axis=1)

    x = q + k[-1] + 1
    r, log_x = 1 / (x * x), jnp.log(x)
    stirling = (x - 0.5) * log_x - x + (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x
    log_gamma = [
        stirling + math.log(2 * math.pi) / 2 + jnp.log(value[-1] * math.gamma(k[-1] + 1)),
        log_x - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240))) - first[-1],
        (1 + 0.5 / x + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r / 30)))) / x + second[-1],
    ]
    return [value, -value * first, value * (first**2 + second)], log_gamma


@functools.partial(jax.jit, static_argnums=2)
def _taylor(q: Scalar, t: Floats, degree: int) -> tuple[Array, ...]:
    """The function and its derivatives up to `degree`, in the order of `_DERIVATIVES`."""
    z = jnp.exp(t)
    s = jnp.sqrt(q * q + z * z)
    debye = s > SWITCH
    # Each branch sees harmless arguments where the other one is taken.
    s = jnp.where(debye, s, SWITCH)
    series, log_gamma = _series_coefficients(jnp.minimum(q, SWITCH))
    radius = jax.lax.stop_gradient(jnp.maximum(q, 1.0))  # keeps powers of a huge order finite

    wanted = [pair for pair in _DERIVATIVES if sum(pair) <= degree]
    branches = _debye_coefficients(q, radius, degree), series
    coefficients = [jnp.stack([rows[i] * _POWERS**j for i, j in wanted], 1) for rows in branches]
    w = jnp.where(debye, radius / s, z * z / 4)[None]
    spread = (slice(None),) + (None,) * t.ndim

    def horner(total: Array, pair: list[Array]) -> tuple[Array, None]:
        return total * w + jnp.where(debye[None], pair[0][spread], pair[1][spread]), None

    zero = jnp.zeros((len(wanted), *t.shape))
    sums, _ = jax.lax.scan(horner, zero, coefficients, reverse=True, unroll=12)

    excess = q * q / (s + z)  # s − z without cancellation
    angle = jnp.log(jnp.where(debye, (q + s) / z, 1.0))  # asinh(q/z)
    log_half_z = t - math.log(2)
    value = jnp.log(sums[0] ** 2 * jnp.where(debye, 1 / (2 * math.pi * s), 1.0)) / 2
    value += jnp.where(debye, excess - q * angle, q * log_half_z - log_gamma[0] - z)
    if degree == 0:
        return (value,)

    # The polynomial depends on (q, t) through a = log w too; Debye's s^(−1/2) adds a/2.
    by_q, by_a = sums[1] / sums[0], sums[2] / sums[0]
    slope = by_a + jnp.where(debye, 0.5, 0.0)
    inverse_s2 = jnp.where(debye, 1 / (s * s), 0.0)
    a_q, a_t = -q * inverse_s2, jnp.where(debye, -z * z * inverse_s2, 2.0)
    d_q = by_q + slope * a_q + jnp.where(debye, -angle, log_half_z - log_gamma[1])
    d_t = slope * a_t + jnp.where(debye, excess, q - z)
    if degree == 1:
        return value, d_q, d_t

    by_qq = sums[3] / sums[0] - by_q**2
    by_qa = sums[4] / sums[0] - by_q * by_a
    by_aa = sums[5] / sums[0] - by_a**2
    d_qq = by_qq + (2 * by_qa + by_aa * a_q) * a_q + slope * (2 * a_q**2 - inverse_s2)
    d_qt = (by_qa + (by_aa + 2 * slope) * a_q) * a_t
    d_tt = (by_aa * a_t - 2 * slope * q * a_q) * a_t
    return (
        value,
        d_q,
        d_t,
        d_qq - jnp.where(debye, 1 / s, log_gamma[2]),
        d_qt + jnp.where(debye, q / s, 1.0),
        d_tt - z * jnp.where(debye, excess / s, 1.0),
    )


@jax.custom_jvp
def _with_gradient(q: Scalar, t: Floats) -> tuple[Array, ...]:
    return _taylor(q, t, 1)


@_with_gradient.defjvp
def _with_gradient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    value, d_q, d_t, d_qq, d_qt, d_tt = _taylor(*primals, 2)
    dq, dt = tangents
    return (value, d_q, d_t), (d_q * dq + d_t * dt, d_qq * dq + d_qt * dt, d_qt * dq + d_tt * dt)


@jax.custom_jvp
def log_ive(order: Scalar, log_z: Floats) -> Floats:
    """log(I_order(z)·e^(−z)) for one real order above −1 and any array of log z."""
    return _taylor(order, log_z, 0)[0]


@log_ive.defjvp
def _log_ive_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, d_q, d_t = _with_gradient(*primals)
    return value, d_q * tangents[0] + d_t * tangents[1]
