"""An option on a list of cash flows, which bond options, caplets and swaptions all are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._runtime.shapes import Floats, Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient


class Flows(NamedTuple):
    """The right to enter, at the expiry, into payments of either sign. Times count from `t0`."""

    x: Floats  # the state at t0, as the model's methods take it
    t0: Scalar
    expiry: Scalar
    times: Vector  # none is before the expiry
    amounts: Vector
    values: Vector  # of the payments, at t0


def sides(weights: Vector, exposures: Array) -> tuple[Scalar, Array]:
    """The logarithm of the receipts over the outlays, and its slope in whatever moves them."""
    receipts, outlays = jnp.maximum(weights, 0.0), jnp.maximum(-weights, 0.0)
    gain, cost = receipts.sum() + 1e-200, outlays.sum() + 1e-200
    return jnp.log(gain / cost), (receipts / gain - outlays / cost) @ exposures


def break_even(weights: Vector, exposures: Vector, steps: int = 5) -> tuple[Scalar, Scalar]:
    """The z at which Σ weight·exp(exposure·z) changes sign, and the sign that it has above.

    `sides` is nearly linear in z, so Newton's method needs no bracket. A root beyond 40 is 40.
    """
    reach = stop_gradient(jnp.minimum(40.0, 400 / jnp.abs(exposures).max()))

    def newton(z: Scalar, weights: Vector, exposures: Vector) -> tuple[Scalar, Scalar]:
        value, slope = sides(weights * jnp.exp(exposures * z), exposures)
        sign = jnp.where(slope < 0, -1.0, 1.0)
        return jnp.clip(z - value / (slope + 1e-100 * sign), -reach, reach), sign

    frozen = stop_gradient((weights, exposures))
    z = jax.lax.fori_loop(0, steps - 1, lambda _, z: newton(z, *frozen)[0], jnp.zeros(()))
    return newton(z, weights, exposures)  # the last step gives the root its derivatives
