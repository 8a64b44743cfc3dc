"""Transition laws in closed form, and those of monotone maps of a process.

A law holds numbers for one step length, and no state.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxdiff._data.series import Transitions
from jaxdiff._runtime.shapes import Floats, Real, Rows, Scalar


class Law(eqx.Module):
    @abc.abstractmethod
    def log_density(self, x: Floats, x0: Floats) -> Floats: ...

    @abc.abstractmethod
    def tails(self, x: Floats, x0: Floats) -> Float[Array, "*shape 2"]:
        """P(X ≤ x) and P(X > x) on a new last axis, the smaller one to full relative accuracy."""

    @abc.abstractmethod
    def path(self, key: PRNGKeyArray, x0: Floats, n: int) -> Rows:
        """The next `n` values from one state. The law's numbers are scalars, or one per step."""

    @abc.abstractmethod
    def between(self, later: Any, key: PRNGKeyArray, x0: Rows, x: Scalar) -> Rows:
        """Draws of the value after this step from `x0`, given `x` after the law `later` too."""

    def summarize(self, data: Transitions) -> PyTree:
        """What `total` needs of equally spaced data. It must not depend on the law's numbers."""
        return data

    def total(self, summary: PyTree) -> Scalar:
        """The sum of the log-densities."""
        return jnp.sum(summary.weight * self.log_density(summary.x, summary.x0))


class Map(eqx.Module):
    @abc.abstractmethod
    def __call__(self, x: Floats) -> Floats: ...

    @abc.abstractmethod
    def inverse(self, y: Floats) -> Floats: ...

    @abc.abstractmethod
    def log_slope(self, x: Floats) -> Floats:
        """The logarithm of the derivative's size."""

    @property
    def has_parameters(self) -> bool:
        return False

    def on(self, data: Transitions) -> Transitions:
        return data._replace(x0=self(data.x0), x=self(data.x))


class Logarithm(Map):
    def __call__(self, x: Floats) -> Floats:
        return jnp.log(x)

    def inverse(self, y: Floats) -> Floats:
        return jnp.exp(y)

    def log_slope(self, x: Floats) -> Floats:
        return -jnp.log(x)


class Power(Map):
    """x^exponent. A Python number is a constant of the model, and an array is estimated."""

    exponent: Real

    def __call__(self, x: Floats) -> Floats:
        return x**self.exponent

    def inverse(self, y: Floats) -> Floats:
        return y ** (1 / self.exponent)

    def log_slope(self, x: Floats) -> Floats:
        return jnp.log(jnp.abs(self.exponent)) + (self.exponent - 1) * jnp.log(x)

    @property
    def has_parameters(self) -> bool:
        return eqx.is_array(self.exponent)


class MappedLaw(Law):
    """The law of X when `map(X)` follows `base`."""

    base: Law
    map: Map

    def log_density(self, x: Floats, x0: Floats) -> Floats:
        return self.base.log_density(self.map(x), self.map(x0)) + self.map.log_slope(x)

    def tails(self, x: Floats, x0: Floats) -> Float[Array, "*shape 2"]:
        tails = self.base.tails(self.map(x), self.map(x0))
        return jnp.where(
            self.map(jnp.array(2.0)) > self.map(jnp.array(1.0)), tails, tails[..., ::-1]
        )

    def path(self, key: PRNGKeyArray, x0: Floats, n: int) -> Rows:
        return self.map.inverse(self.base.path(key, self.map(x0), n))

    def between(self, later: "MappedLaw", key: PRNGKeyArray, x0: Rows, x: Scalar) -> Rows:
        return self.map.inverse(self.base.between(later.base, key, self.map(x0), self.map(x)))

    def summarize(self, data: Transitions) -> PyTree:
        if self.map.has_parameters:
            return data
        jacobian = jnp.sum(data.weight * self.map.log_slope(data.x))
        return self.base.summarize(self.map.on(data)), jacobian

    def total(self, summary: PyTree) -> Scalar:
        if self.map.has_parameters:
            return super().total(summary)
        return self.base.total(summary[0]) + summary[1]
