"""The law of one affine state between its jumps."""

import jax.numpy as jnp

from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Steps
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.exact.autoregression import Autoregression
from jaxdiff._transitions.exact.noncentral import SquareRoot


def diffusion_law(process: AffineProcess, dt: Steps) -> Autoregression | SquareRoot:
    (push, speed), (floor, slope) = process.terms.drift[:, 0], process.terms.covariance[:, 0, 0]
    span = dt * exprel(speed * dt)
    if process.form.is_gaussian:
        return Autoregression(push * span, jnp.exp(speed * dt), floor * dt * exprel(2 * speed * dt))
    return SquareRoot(2 * push / slope - 1, 2 / (slope * span), speed * dt)
