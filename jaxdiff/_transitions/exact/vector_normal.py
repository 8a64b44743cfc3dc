"""Normal laws of several states: the exact one of a linear model, and Euler's."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.structure.traits import to_logs, traits
from jaxdiff._model.vector import covariance_rate, drift_vector
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Rows, Scalar, Square, State, Steps
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.affine.in_time import terms_around
from jaxdiff._transitions.affine.linear import linear_moments
from jaxdiff._transitions.exact.autoregression import normal_tails


def require_regular(density: object, model: Diffusion) -> None:
    if not traits(model).is_regular:
        raise ModelError(
            f"{name_of(model)} has a singular covariance: its diffusion gives fewer independent "
            f"shocks than states. {density!r} needs a regular one, so leave it out, add a shock, "
            "or drop a state."
        )


def is_linear(model: Diffusion) -> bool:
    """Whether it is Gaussian, perhaps with some states in logarithms."""
    form = affine_form(model)
    return bool(form and form.is_gaussian)


class NormalMoves(NamedTuple):
    """A law for each row, or with one covariance for all of them."""

    mean: Float[Array, "rows states"]
    covariance: Float[Array, "#rows states states"]
    logs: tuple[bool, ...]

    @classmethod
    def exact(cls, model: Diffusion, x0: Array, dt: Steps) -> "NormalMoves":
        if not is_linear(model):
            raise ModelError(
                f"{name_of(model)} is not linear, so it has no exact law. Use Expansion()."
            )
        form, terms, _ = AffineProcess.of(model)
        law = jax.vmap(lambda dt: linear_moments(terms.drift, terms.covariance[:1], dt))(
            jnp.atleast_1d(dt)
        )
        return cls(
            law.shift + jnp.sum(law.slope * to_logs(form.logs, x0)[:, None], axis=2),
            law.covariance[:, 0],
            form.logs,
        )

    @classmethod
    def euler(cls, model: Diffusion, x0: Array, dt: Steps, t0: Steps) -> "NormalMoves":
        def one(x: State, dt: Scalar, t: Scalar) -> tuple[State, Square]:
            return x + drift_vector(model, x, t) * dt, covariance_rate(model, x, t) * dt

        steps = (jnp.broadcast_to(v, len(x0)) for v in (dt, t0))
        return cls(*jax.vmap(one)(x0, *steps), (False,) * x0.shape[1])

    @classmethod
    def linearised(cls, model: Diffusion, x0: Array, dt: Steps, t0: Steps) -> "NormalMoves":
        """Unlike Euler's, it is regular where the drift carries the shocks to the other states."""

        def one(x: State, dt: Scalar, t: Scalar) -> tuple[State, Square]:
            law = linear_moments(*terms_around(model, x, t + dt / 2, varying=False), dt, 3)
            return law.mean(x), law.covariance[0]

        steps = (jnp.broadcast_to(v, len(x0)) for v in (dt, t0))
        return cls(*jax.vmap(one)(x0, *steps), (False,) * x0.shape[1])

    def log_density(self, x: Array) -> Rows:
        y, size = to_logs(self.logs, x), x.shape[1]
        inverse, pivots = jax.vmap(lambda v: small.solve(v, jnp.eye(size)))(self.covariance)
        errors = y - self.mean
        squares = jnp.sum(errors[:, :, None] * inverse * errors[:, None], axis=(1, 2))
        return -(squares + jnp.log(2 * math.pi * pivots).sum(1)) / 2 - y @ np.array(
            self.logs, float
        )

    def tails(self, x: Array) -> Float[Array, "rows states 2"]:
        return normal_tails(
            to_logs(self.logs, x), self.mean, jnp.diagonal(self.covariance, axis1=1, axis2=2)
        )
