"""A model whose first state is a price, with the drift that makes its forward a martingale."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model.diffusion import Diffusion, Repriced, name_of
from jaxdiff._model.inheritance import has_method
from jaxdiff._model.jumps import has_jumps, intensity_at, jump_points, jumping_places
from jaxdiff._model.measures import with_states
from jaxdiff._model.structure.facts import smoothness_of
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.structure.traits import positive_states
from jaxdiff._model.vector import VectorDiffusion, has_several_states, states_of
from jaxdiff._runtime.shapes import Complexes, Flag, Real, Scalar, State
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.affine.coefficients import Affine, facts_in, probe_states, read_terms
from jaxdiff._transitions.affine.complex_riccati import solved, stepped
from jaxdiff._transitions.affine.jump_transforms import (
    Transform,
    UnknownTransformError,
    joint_transform,
)


def _mean_jump(model: Diffusion, x: State, t: Real) -> Scalar:
    sizes, masses = jump_points(model, x, t)
    return masses @ sizes[:, 0]


@functools.partial(compiled, optimise_after=None)
def _mean_shares(model: Diffusion) -> Array:
    return jax.vmap(lambda x: _mean_jump(model, x, 0.3) / x[0])(probe_states(model))


@fact
def _has_proportional_mean(structure: Structure) -> bool:
    """Whether the price's mean jump is the same share of it at all states."""
    model, time = structure.arbitrary(), 1 << len(states_of(structure.model))
    parts = smoothness_of(structure).jumps[1:]
    if not positive_states(model)[0] or any(np.any(v.bends | v.reads & time) for v in parts):
        return False
    shares = _mean_shares(model)
    return np.allclose(shares, shares[0], rtol=1e-9, atol=1e-14)


class _Growing(Repriced):
    growth: Any  # or None, for a price without any drift

    def drift(self, x: Any, t: Real) -> Any:
        model, states, own = self.physical, jnp.atleast_1d(x), jnp.zeros(())
        if self.growth is not None:
            own = self.growth * states[0]
            if has_jumps(model):
                if _has_proportional_mean(model):  # then one quadrature serves all paths
                    origin = jnp.asarray(_origin(model))
                    mean = _mean_jump(model, origin, t) * states[0] / origin[0]
                else:
                    mean = _mean_jump(model, states, t)
                own -= intensity_at(model, states, t) * mean
        if not has_several_states(model):
            return own
        name = "risk_neutral_drift" if has_method(model, "risk_neutral_drift") else "drift"
        return jnp.concatenate([own[None], jnp.asarray(getattr(model, name)(x, t), float)[1:]])

    def diffusion(self, x: Any, t: Real) -> Any:
        return self.physical.diffusion(x, t)


class _GrowingVector(_Growing, VectorDiffusion):
    pass


def growing(model: Diffusion, growth: Scalar | None) -> Diffusion:
    """The process between its jumps, such that with them the price grows at this rate."""
    base = _GrowingVector if has_several_states(model) else _Growing
    return with_states(base, tuple(states_of(model).items()), name_of(model))(model, growth)


def _logs(model: Diffusion) -> tuple[bool, ...]:
    return True, *[False] * (len(states_of(model)) - 1)


def _origin(model: Diffusion) -> np.ndarray:
    return np.array([each.interior for each in states_of(model).values()], float)


def _terms(model: Diffusion) -> Affine:
    terms, origin = read_terms(growing(model, None), _logs(model)), _origin(model)
    if not has_jumps(model):
        return terms
    steps = np.array([-0.5 if np.isfinite(v.upper) else 1.0 for v in states_of(model).values()])
    points = np.vstack([origin, origin + np.diag(steps)])
    values = jax.vmap(lambda x: intensity_at(model, x, 0.0))(points)
    slopes = ((values[1:] - values[0]) / steps).at[0].set(0.0)
    return terms._replace(intensity=jnp.append(values[0] - slopes @ origin, slopes))


def _has_affine_jumps(model: Diffusion, terms: Affine) -> Flag:
    """Whether the intensity is affine, and the transform that of the jumps from every state."""
    try:
        transform = joint_transform(model, jnp.asarray(_origin(model)), _logs(model))
    except UnknownTransformError:
        return jnp.array(False)
    x = probe_states(model)
    sizes, masses = jax.vmap(lambda x: jump_points(model, x, 0.0))(x)
    sizes = sizes.at[..., 0].set(jnp.log1p(jnp.maximum(sizes[..., 0] / x[:, :1], 1e-15 - 1)))
    scales = jnp.sqrt(masses[0] @ sizes[0] ** 2)
    u = 0.7j / jnp.where(scales > 0, scales, 1.0)
    gaps = jnp.sum(masses * jnp.exp(sizes @ u), axis=1) - transform(u)
    rates = jax.vmap(lambda x: intensity_at(model, x, 0.0))(x)
    expected = terms.intensity[0] + x @ terms.intensity[1:]
    return jnp.all(jnp.abs(gaps) < 1e-4) & jnp.allclose(rates, expected, rtol=1e-8, atol=1e-12)


@functools.partial(compiled, optimise_after=None)
def _examined(model: Diffusion) -> tuple[Flag, Affine]:
    terms, is_affine = _terms(model), facts_in(growing(model, None), _logs(model))[0]
    return is_affine & _has_affine_jumps(model, terms) if has_jumps(model) else is_affine, terms


@dataclasses.dataclass(frozen=True)
class PriceForm:
    is_separable: bool  # whether each other state has a Riccati equation of its own, as Heston's
    others_jump: bool


@fact
def price_form(structure: Structure) -> PriceForm | None:
    """None unless the log price and the other states are affine, and nothing reads the price."""
    model = structure.arbitrary()
    size, found = len(states_of(model)), smoothness_of(growing(model, None))
    parts = found.drift, found.diffusion, *smoothness_of(structure).jumps
    if not positive_states(model)[0] or any(
        np.any(each.bends) or np.any(each.reads & (1 << size)) for each in parts
    ):
        return None
    is_affine, terms = _examined(model)
    drift, covariance = (
        np.abs(v) > 1e-12 * np.abs(v).max() for v in (terms.drift, terms.covariance)
    )
    if not is_affine or drift[1].any() or covariance[1].any():
        return None
    drift[0], drift[:, 0], covariance[:, 0, 0] = False, False, False
    for i in range(1, size):
        drift[i + 1, i] = False
        covariance[i + 1][np.ix_([0, i], [0, i])] = False
    others_jump = has_jumps(model) and jumping_places(model) != [0]
    return PriceForm(not (drift.any() or covariance.any() or others_jump), others_jump)


class LogPrice(NamedTuple):
    """The law of the logarithm of the price over its forward."""

    form: PriceForm
    terms: Affine
    jumps: Transform | None
    compensator: Scalar  # the mean jump, as a share of the price

    @classmethod
    def of(cls, model: Diffusion) -> "LogPrice":
        form, origin = price_form(model), jnp.asarray(_origin(model))
        assert form
        if not has_jumps(model):
            return cls(form, _terms(model), None, jnp.zeros(()))
        jumps = joint_transform(model, origin, _logs(model))
        return cls(form, _terms(model), jumps, jumps(jnp.eye(origin.size)[0] + 0j).real - 1)

    def without_ripples(self) -> "LogPrice":
        """Its transform bounds the true one, which jumps of nearly one size make ebb and return."""
        if (jumps := self.jumps) is None or self.form.others_jump:
            return self
        return self._replace(jumps=lambda u: jnp.abs(jumps(u)) + 0j)

    def _rates(self, z: Array, b: Complexes) -> Complexes:
        """Of A and of the other states' B."""
        terms, u = self.terms, jnp.append(z, b)
        rows = np.delete(np.arange(u.size + 1), 1)
        found = jnp.sum(terms.covariance[rows] * jnp.outer(u, u)[None], axis=(1, 2)) / 2
        found += jnp.sum(terms.drift[rows] * u[None], axis=1)
        if self.jumps is None:
            return found
        return found + terms.intensity[rows] * (self.jumps(u) - 1 - z * self.compensator)

    def _separately(self, z: Array, x: State, time: Scalar) -> Array:
        drift, covariance, intensity, _ = self.terms
        excess = jnp.zeros(())
        if self.jumps is not None:
            excess = self.jumps(z * np.eye(x.size)[0]) - 1 - z * self.compensator

        def source(row: int) -> Array:
            return covariance[row, 0, 0] / 2 * (z * (z - 1)) + intensity[row] * excess

        total = time * source(0)
        for i in range(1, x.size):
            slope, bend = drift[i + 1, i] + z * covariance[i + 1, 0, i], covariance[i + 1, i, i]
            b, area, has_exploded = solved(source(i + 1), slope, bend, jnp.zeros_like(z), time)
            part = drift[0, i] * area + x[i] * b
            total += jnp.where(has_exploded & (z.imag == 0), jnp.nan, part)
        return total

    def cumulants(self, z: Complexes, x: State, time: Scalar) -> tuple[Complexes, Complexes]:
        """log E[exp(z·log price)] for a row of z, and its errors. NaN if a real z has none."""
        if self.form.is_separable:
            return jax.vmap(lambda z: self._separately(z, x, time))(z), jnp.zeros_like(z)
        drift, covariance, *_ = self.terms

        def one(z: Array) -> tuple[Array, Array]:
            speed = jnp.abs(drift[2:, 1:]).sum() + (1 + jnp.abs(z)) * jnp.sqrt(
                jnp.abs(covariance[2:, 0, 0]).sum() * jnp.abs(covariance[2:, 1:, 1:]).sum()
            )
            start = jnp.zeros(x.size - 1, z.dtype)
            both = stepped(functools.partial(self._rates, z), start, time, speed)
            value, error = (v @ x.at[0].set(1.0) for v in both)
            return value, error

        return jax.vmap(one)(z)
