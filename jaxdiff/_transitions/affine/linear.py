"""The conditional mean and covariance of an affine process, which for a Gaussian one is its law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._numerics import linalg, small
from jaxdiff._numerics.small import product
from jaxdiff._runtime.shapes import Flag, Scalar, Square, State
from jaxdiff._runtime.tracing.precision import stop_gradient

_DOUBLINGS = 14
_ORDER = 5


class LinearMoments(NamedTuple):
    """After a time, from the state x: the mean is shift + slope·x, and the covariance is affine."""

    shift: State
    slope: Square
    covariance: Float[Array, "terms states states"]  # with one term, it is constant

    def mean(self, x: State) -> State:
        return self.shift + jnp.sum(self.slope * x[None], axis=1)

    def then(self, later: "LinearMoments") -> "LinearMoments":
        """Over this step and the next one together."""
        carried = product(product(later.slope[None], self.covariance), later.slope.T[None])
        added = _through(later.covariance, self.shift, self.slope).at[0].add(later.covariance[0])
        return LinearMoments(
            later.mean(self.shift), product(later.slope, self.slope), carried + added
        )

    def covariance_from(self, x: State) -> Square:
        terms = jnp.append(1.0, x)[: len(self.covariance)]
        return jnp.sum(terms[:, None, None] * self.covariance, axis=0)


def _through(terms: Array, shift: State, slope: Square) -> Array:
    """The slopes of an affine function at shift + slope·x, as an affine function of x."""
    if len(terms) == 1:
        return jnp.zeros_like(terms)
    return jnp.sum(jnp.column_stack([shift, slope])[:, :, None, None] * terms[1:, None], axis=0)


def linear_moments(
    drift: Float[Array, "terms states"],
    covariance: Float[Array, "_ states states"],
    dt: Scalar,
    doublings: int = _DOUBLINGS,
) -> LinearMoments:
    """A Taylor series over a tiny step, and then doubling: safe at zero and repeated speeds."""
    h, constant, speed = dt / 2**doublings, drift[0], drift[1:].T
    identity, is_constant = jnp.eye(len(speed)), (np.arange(len(covariance)) == 0)[:, None, None]

    # `change` is the slope less the identity, which keeps its digits.
    def horner(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        shift, change, spread = state
        pulled = product(speed[None], spread)
        source = is_constant * covariance + _through(covariance, shift, identity + change)
        rates = constant + jnp.sum(speed * shift[None], axis=1), speed + product(speed, change)
        return tuple(h / k * v for v in (*rates, pulled + pulled.mT + source)), None

    def double(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        shift, change, spread = state
        slope = identity + change
        later = is_constant * spread + _through(spread, shift, slope)
        spread = product(product(slope[None], spread), slope.T[None]) + later
        return (
            shift + jnp.sum(slope * shift[None], axis=1),
            change + product(slope, change),
            spread,
        ), None

    zeros = tuple(map(jnp.zeros_like, (constant, speed, covariance)))
    tiny = jax.lax.scan(horner, zeros, jnp.arange(_ORDER, 0.0, -1))[0]
    shift, change, spread = jax.lax.scan(double, tiny, length=doublings)[0]
    return LinearMoments(shift, identity + change, spread)


def with_integral(drift: Array, covariance: Array, integrand: Array) -> tuple[Array, Array]:
    """The terms of a process with more states: the integrals of these affine functions."""
    extra = integrand.shape[1]
    drift = jnp.pad(jnp.column_stack([drift, integrand]), ((0, extra), (0, 0)))
    return drift, jnp.pad(covariance, ((0, extra * (len(covariance) > 1)), (0, extra), (0, extra)))


def stationary_moments(drift: Array, covariance: Array) -> tuple[State, Square, Flag]:
    """The long-run mean and covariance, and whether there are any."""
    speed, identity = drift[1:].T, jnp.eye(drift.shape[1])

    def lyapunov(speed: Square, source: Square) -> Square:
        inverse = linalg.inverse(jnp.kron(speed, identity) + jnp.kron(identity, speed))
        return -(inverse @ source.ravel()).reshape(source.shape)

    # Lyapunov's test. What fails it is replaced, so that no derivative is NaN.
    is_stable = jnp.all(
        small.solve(lyapunov(stop_gradient(speed), identity), identity[:, :0])[1] > 0
    )
    speed = jnp.where(is_stable, speed, -identity)
    mean = -linalg.inverse(speed) @ drift[0]
    return (
        mean,
        lyapunov(speed, LinearMoments(mean, speed, covariance).covariance_from(mean)),
        is_stable,
    )
