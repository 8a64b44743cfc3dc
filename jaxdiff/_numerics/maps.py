"""Monotone maps of the positive half-line."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdiff._numerics.sample import Sample


class Map(eqx.Module):
    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def log_slope(self, x: Array) -> Array:
        """The logarithm of the derivative's size."""

    @property
    def has_parameters(self) -> bool:
        return False

    def on(self, sample: Sample) -> Sample:
        return sample._replace(x0=self(sample.x0), x=self(sample.x))


class Logarithm(Map):
    def __call__(self, x: Array) -> Array:
        return jnp.log(x)

    def inverse(self, y: Array) -> Array:
        return jnp.exp(y)

    def log_slope(self, x: Array) -> Array:
        return -jnp.log(x)


class Power(Map):
    """x^exponent. A Python number is a constant of the model, and an array is estimated."""

    exponent: Array | int

    def __call__(self, x: Array) -> Array:
        return x**self.exponent

    def inverse(self, y: Array) -> Array:
        return y ** (1 / self.exponent)

    def log_slope(self, x: Array) -> Array:
        return jnp.log(jnp.abs(self.exponent)) + (self.exponent - 1) * jnp.log(x)

    @property
    def has_parameters(self) -> bool:
        return eqx.is_array(self.exponent)
