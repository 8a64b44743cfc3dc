"""Complex functions without XLA's care for infinities, which makes them slow to compile."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex


def _holomorphic(
    function: Callable[[Array], Array], derivative: Callable[[Array, Array], Array]
) -> Callable[[Array], Array]:
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda change, value, z: change * derivative(z, value))
    return wrapped


def squared_modulus(z: Complex[Array, "..."]) -> Array:
    return z.real**2 + z.imag**2


def _inverse(z: Complex[Array, "..."]) -> Array:
    return jax.lax.complex(z.real / squared_modulus(z), -z.imag / squared_modulus(z))


def _sqrt(z: Complex[Array, "..."]) -> Array:
    real = jnp.sqrt(
        (jnp.sqrt(squared_modulus(z)) + z.real) / 2
    )  # never called on the negative axis
    return jax.lax.complex(real, z.imag / (2 * real))


def _log(z: Complex[Array, "..."]) -> Array:
    return jax.lax.complex(jnp.log(squared_modulus(z)) / 2, jnp.arctan2(z.imag, z.real))


def _expm1(z: Complex[Array, "..."]) -> Array:
    grown, sine, cosine = jnp.expm1(z.real), jnp.sin(z.imag / 2), jnp.cos(z.imag / 2)
    return jax.lax.complex(grown - 2 * sine**2 * (1 + grown), 2 * sine * cosine * (1 + grown))


def _exp(z: Complex[Array, "..."]) -> Array:
    grown = jnp.exp(z.real)
    return jax.lax.complex(grown * jnp.cos(z.imag), grown * jnp.sin(z.imag))


exp = _holomorphic(_exp, lambda z, value: value)
inverse = _holomorphic(_inverse, lambda z, value: -value * value)
sqrt = _holomorphic(_sqrt, lambda z, value: 0.5 * inverse(value))
log = _holomorphic(_log, lambda z, value: inverse(z))
expm1 = _holomorphic(_expm1, lambda z, value: 1 + value)
