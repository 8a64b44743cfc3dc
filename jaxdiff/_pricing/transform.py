"""Options on a price whose logarithm is affine. All is in units of the forward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar, State, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.contour import Contour, saddle
from jaxdiff._transitions.affine.log_price import LogPrice, bounding


class _Effort(NamedTuple):
    stages: int  # of the search for the saddle
    nodes: int
    depth: float
    tolerance: float  # of the relative error, beyond which a price is NaN


_ALONE, _SHARED = _Effort(3, 384, 34.0, 1e-6), _Effort(2, 64, 26.0, 1e-4)


def _contour(
    model: Diffusion, x: State, expiry: Scalar, sign: Scalar, ks: Vector, effort: _Effort
) -> Contour:
    """For calls, or for puts, with these log strikes."""
    law, ends = LogPrice.of(model), (ks.min(), ks.max())
    law = law._replace(jumps=bounding(law.jumps))

    def envelope(z: Complexes) -> Floats:
        poles = z * (z - 1)
        return law.cumulants(z, x, expiry)[0].real - jnp.log(poles.real**2 + poles.imag**2) / 2

    def height(distance: Floats) -> Floats:
        z = (1 + sign) / 2 + sign * distance
        return envelope(z + 0j) - z * (ends[0] + ends[1]) / 2

    distance, width = saddle(height, effort.stages)
    # Where hardly any moment is finite, there is more room between the payoff's two poles.
    is_narrow = distance < 0.15
    centre = jnp.where(is_narrow, 0.5, (1 + sign) / 2 + sign * distance)
    width = jnp.where(is_narrow, 0.5, width)
    return Contour.through(envelope, centre, width, ends, effort.nodes, effort.depth)


def _weighted(
    model: Diffusion, x: State, expiry: Scalar, sign: Scalar, ks: Vector, effort: _Effort
) -> tuple[Contour, Complexes]:
    path = _contour(*stop_gradient((model, x, expiry, sign, ks)), effort)
    cumulants, doubts = LogPrice.of(model).cumulants(path.z, x, expiry)
    payoff = complex.inverse(path.z * (path.z - 1))
    return path._replace(weights=path.weights * payoff).weighted(cumulants), doubts


def _price(path: Contour, doubts: Complexes, k: Scalar, effort: _Effort) -> Scalar:
    value, error = (jnp.exp(k) * v for v in path.integral(k, doubts))
    value += jnp.where(path.z[0].real == 0.5, jnp.where(k < 0, jnp.exp(k), 1.0), 0.0)  # a residue
    return jnp.where(error <= effort.tolerance * value + 1e-280, jnp.maximum(value, 0.0), jnp.nan)


def alone(model: Diffusion, x: State, expiry: Scalar, k: Scalar) -> Scalar:
    """The put if the log strike is negative, and else the call, on a contour of its own."""
    sign = jnp.where(k < 0, -1.0, 1.0)
    return _price(*_weighted(model, x, expiry, sign, k[None], _ALONE), k, _ALONE)


def together(model: Diffusion, x: State, expiry: Scalar, ks: Vector) -> Vector:
    """The same for many strikes, with one contour for the puts and one for the calls."""

    def wing(sign: Scalar) -> tuple[Contour, Complexes]:
        return _weighted(model, x, expiry, sign, sign * jnp.maximum(sign * ks, 0.0), _SHARED)

    wings = jax.vmap(wing)(jnp.array([-1.0, 1.0]))

    def one(k: Scalar) -> Array:
        path, doubts = jax.tree.map(lambda v: jnp.where(k < 0, v[0], v[1]), wings)
        return _price(path, doubts, k, _SHARED)

    return jax.vmap(one)(ks)
