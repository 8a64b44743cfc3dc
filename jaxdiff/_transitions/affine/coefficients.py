"""Whether a model is affine, and in which coordinates; and then its coefficients.

It is affine if its drift, covariance and jump intensity are, and the law of a jump is the same from
every state (Duffie, Pan and Singleton, Econometrica 68, 2000). Positive states may enter by their
logarithm. A traced program cannot show that a product of square roots is affine. So the
coefficients are compared at states from 1e-6 to 1e3, with arbitrary values of the parameters.
That counts only for a program that has one form at all states.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model.diffusion import Diffusion, coefficient, domain
from jaxdiff._model.jumps import JumpDiffusion, has_jumps, has_vector_jumps, sizes_at
from jaxdiff._model.structure.facts import dependences, has_algebraic_rate, is_algebraic
from jaxdiff._model.structure.traced import Structure, fact
from jaxdiff._model.structure.traits import from_logs, in_logs, positive_states, to_logs
from jaxdiff._model.vector import (
    has_short_rate,
    short_rate,
    states_of,
)
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Flag, Floats, Real, State, Steps
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._transitions.affine.jump_transforms import (
    Transform,
    UnknownTransformError,
    jump_transform,
)
from jaxdiff._transitions.exact.autoregression import Autoregression
from jaxdiff._transitions.exact.noncentral import SquareRoot

_PROBES = np.array([1e-6, 3e-4, 0.004, 0.021, 0.06, 0.17, 0.43, 0.81, 2.9, 11.0, 90.0, 1e3])


@dataclasses.dataclass(frozen=True)
class AffineForm:
    logs: tuple[bool, ...]  # which states enter by their logarithm
    is_gaussian: bool  # but for its jumps
    reverts: bool  # or the drift is constant
    is_excited: bool  # whether the intensity depends on the state
    is_uncoupled: bool  # whether each state acts on its own drift and variance alone
    has_affine_rate: bool


class Affine(NamedTuple):
    """Each coefficient has a first axis: its constant, and then its slope in each coordinate."""

    drift: Float[Array, "terms states"]
    covariance: Float[Array, "terms states states"]
    intensity: Float[Array, " terms"]
    rate: Float[Array, " terms"]


def local_coefficients(model: Diffusion, logs: tuple[bool, ...], y: State, t: Real) -> Affine:
    """At one point of the coordinates, and so without the first axis."""
    x = from_logs(logs, y)
    intensity = coefficient(model, "jump_intensity", x[0], t) if has_jumps(model) else jnp.zeros(())
    rate = short_rate(model, x, t) if has_short_rate(model) else jnp.zeros(())
    return Affine(*in_logs(model, logs, y, t), intensity, rate)


def _ranges(model: Diffusion, logs: tuple[bool, ...]) -> list[Interval]:
    return [
        Interval() if log else r for log, r in zip(logs, states_of(model).values(), strict=True)
    ]


def read_terms(model: Diffusion, logs: tuple[bool, ...]) -> Affine:
    ranges = _ranges(model, logs)
    origin = np.array([each.interior for each in ranges])
    steps = np.array([-0.5 if math.isfinite(each.upper) else 1.0 for each in ranges])
    points = np.vstack([origin, origin + np.diag(steps)])
    to_terms = np.linalg.inv(np.column_stack([np.ones(len(points)), points]))
    values = jax.vmap(lambda y: local_coefficients(model, logs, y, 0.0))(points)
    return jax.tree.map(lambda v: jnp.tensordot(to_terms, v, 1), values)


def _jumps_agree(model: Diffusion, of_log: bool, states: Floats) -> Flag:
    """Whether the transform is that of the jumps from each state, where quadrature can tell."""
    if not has_jumps(model):
        return jnp.array(True)
    try:
        transform = transform_of(model, of_log)
    except UnknownTransformError:
        return jnp.array(False)
    sizes, masses = jax.vmap(lambda x: sizes_at(model, x, 0.0))(states)
    sizes = jnp.log1p(jnp.maximum(sizes / states[:, None], 1e-15 - 1)) if of_log else sizes
    u = 0.7j / jnp.sqrt(masses[0] @ sizes[0] ** 2)
    return jnp.all(jnp.abs(jnp.sum(masses * jnp.exp(u * sizes), axis=1) - transform(u)) < 1e-4)


def _is_uncoupled(terms: Affine) -> Flag:
    own = np.eye(terms.drift.shape[1], dtype=bool)

    def has_only(values: Array, entries: np.ndarray) -> Flag:
        return jnp.abs(jnp.where(entries, 0.0, values[1:])).max() <= 1e-13 * jnp.abs(values).max()

    return has_only(terms.drift, own) & has_only(terms.covariance, own[:, :, None] & own[None])


def probe_states(model: Diffusion) -> Float[Array, "probes states"]:
    columns = []
    for i, each in enumerate(states_of(model).values()):
        signs = 1 if each.bounded else (-1) ** (np.arange(_PROBES.size) // (i + 1))
        columns.append(
            jnp.roll(each.constrain(np.log(_PROBES)) if each.bounded else signs * _PROBES, 5 * i)
        )
    return jnp.stack(columns, axis=1)


def facts_in(model: Diffusion, logs: tuple[bool, ...]) -> Array:
    """Whether it is affine in these coordinates, and then the other fields of `AffineForm`."""
    x = probe_states(model)
    y, terms = to_logs(logs, x), read_terms(model, logs)
    basis = jnp.column_stack([jnp.ones(len(y)), y])

    def holds(values: Array, terms: Array) -> Flag:
        size = jnp.tensordot(jnp.abs(basis) + 1e-3, jnp.abs(terms) + 1e-3 * abs(terms).max(), 1)
        return jnp.all(jnp.abs(values - jnp.tensordot(basis, terms, 1)) <= 1e-9 * size)

    def varies(terms: Array) -> Flag:
        return jnp.abs(terms[1:]).max() > 1e-10 * jnp.abs(terms[0]).max()

    found = jax.tree.map(
        holds, jax.vmap(lambda y: local_coefficients(model, logs, y, 0.0))(y), terms
    )
    is_affine = found.drift & found.covariance & found.intensity
    for i, each in enumerate(_ranges(model, logs)):
        if each.bounded:  # an end at which the variance is not zero reflects, which is not affine
            end = each.lower if math.isfinite(each.lower) else each.upper
            variance = terms.covariance[:, i, i].at[0].add(end * terms.covariance[i + 1, i, i])
            rest = jnp.abs(variance.at[i + 1].set(0)).max()
            is_affine &= (rest <= 1e-10 * jnp.abs(variance[i + 1])) & math.isinf(
                each.upper - each.lower
            )
    is_affine &= _jumps_agree(model, logs[0], x[:, 0])
    others = ~varies(terms.covariance), varies(terms.drift), varies(terms.intensity)
    return jnp.stack([is_affine, *others, _is_uncoupled(terms), found.rate])


def _choices(model: Diffusion) -> list[tuple[bool, ...]]:
    """Of the states to take in logarithms, the fewest first."""
    each = [(False, True)[: 1 + is_positive] for is_positive in positive_states(model)]
    return sorted(itertools.islice(itertools.product(*each), 8), key=sum)


@functools.partial(compiled, optimise_after=None)
def _all_facts(model: Diffusion) -> Array:
    return jnp.stack([facts_in(model, logs) for logs in _choices(model)])


@fact
def affine_form(structure: Structure) -> AffineForm | None:
    if dependences(structure).uses_time or not is_algebraic(structure):
        return None
    model = structure.arbitrary()
    if has_vector_jumps(model):  # the transform is of one state's jumps
        return None
    for logs, (is_affine, *others, rate) in zip(_choices(model), _all_facts(model), strict=True):
        if is_affine:
            return AffineForm(logs, *map(bool, [*others, rate and has_algebraic_rate(structure)]))
    return None


def transform_of(model: JumpDiffusion, of_log: bool, *, continued: bool = False) -> Transform:
    return jump_transform(
        model, jnp.full((), domain(model).interior), of_log=of_log, continued=continued
    )


class AffineProcess(NamedTuple):
    form: AffineForm
    terms: Affine
    jumps: Transform | None

    @classmethod
    def of(cls, model: Diffusion) -> "AffineProcess":
        form = affine_form(model)
        assert form
        jumps = transform_of(model, form.logs[0]) if has_jumps(model) else None
        return cls(form, read_terms(model, form.logs), jumps)


def diffusion_law(process: AffineProcess, dt: Steps) -> Autoregression | SquareRoot:
    (push, speed), (floor, slope) = process.terms.drift[:, 0], process.terms.covariance[:, 0, 0]
    span = dt * exprel(speed * dt)
    if process.form.is_gaussian:
        return Autoregression(push * span, jnp.exp(speed * dt), floor * dt * exprel(2 * speed * dt))
    return SquareRoot(2 * push / slope - 1, 2 / (slope * span), speed * dt)
