"""Options on a price whose logarithm is affine. All is in units of the forward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar, State, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.contour import Contour, integrals, saddle
from jaxdiff._transitions.affine.log_price import LogPrice


class _Effort(NamedTuple):
    stages: int  # of the search for the saddle
    nodes: int
    depth: float
    tolerance: float  # of the relative error, beyond which a price is NaN


_BETWEEN = 0.5  # the payoff's poles are at 0 and 1
_ALONE, _SHARED = _Effort(3, 384, 34.0, 1e-6), _Effort(2, 80, 22.0, 1e-3)


def _contour(
    model: Diffusion, x: State, expiry: Scalar, sign: Scalar, ks: Vector, effort: _Effort
) -> Contour:
    """For calls, or for puts, with these log strikes."""
    law, ends = LogPrice.of(model).without_ripples(), (ks.min(), ks.max())

    def envelope(z: Complexes) -> Complexes:
        poles = z * (z - 1)
        return law.cumulants(z, x, expiry)[0] - jnp.log(poles.real**2 + poles.imag**2) / 2

    def height(distance: Floats) -> Floats:
        z = (1 + sign) / 2 + sign * distance
        return envelope(z + 0j).real - z * (ends[0] + ends[1]) / 2

    distance, width = saddle(height, effort.stages)
    # Where hardly any moment is finite, there is more room between the payoff's two poles.
    is_narrow = distance < 0.15
    centre = jnp.where(is_narrow, _BETWEEN, (1 + sign) / 2 + sign * distance)
    width = jnp.where(is_narrow, 0.5, width)
    return Contour.through(envelope, centre, width, ends, effort.nodes, effort.depth)


def _weighted(
    model: Diffusion, x: State, expiry: Scalar, sign: Scalar, ks: Vector, effort: _Effort
) -> tuple[Contour, Complexes]:
    path = _contour(*stop_gradient((model, x, expiry, sign, ks)), effort)
    cumulants, doubts = LogPrice.of(model).cumulants(path.z, x, expiry)
    payoff = complex.inverse(path.z * (path.z - 1))
    return path._replace(weights=path.weights * payoff).weighted(cumulants), doubts


def _prices(
    model: Diffusion,
    x: State,
    expiry: Scalar,
    ks: Vector,
    signs: Vector,
    effort: _Effort,
    added: Floats,
) -> Vector:
    """With a contour for each sign, of which the puts' is the first and the calls' the last.

    An error counts against the price together with what parity has `added` to it.
    """

    def wing(sign: Scalar) -> tuple[Contour, Complexes]:
        return _weighted(model, x, expiry, sign, sign * jnp.maximum(sign * ks, 0.0), effort)

    (paths, doubts), chosen = jax.vmap(wing)(signs), jnp.where(ks < 0, 0, signs.size - 1)
    values, errors = (jnp.exp(ks) * v for v in integrals(paths, doubts, ks, chosen))
    residues = jnp.where(ks < 0, jnp.exp(ks), 1.0)
    values += jnp.where(paths.z[chosen, 0].real == _BETWEEN, residues, 0.0)
    is_resolved = errors <= effort.tolerance * (values + added) + 1e-280
    return jnp.where(is_resolved, jnp.maximum(values, 0.0), jnp.nan)


def alone(model: Diffusion, x: State, expiry: Scalar, k: Scalar, added: Scalar) -> Scalar:
    """The put if the log strike is negative, and else the call, on a contour of its own."""
    return _prices(model, x, expiry, k[None], jnp.where(k < 0, -1.0, 1.0)[None], _ALONE, added)[0]


def together(model: Diffusion, x: State, expiry: Scalar, ks: Vector) -> Vector:
    """The same for many strikes, with one contour for the puts and one for the calls."""
    return _prices(model, x, expiry, ks, jnp.array([-1.0, 1.0]), _SHARED, 0 * ks)
