"""The transition law in closed form."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import closed_forms, exact_law
from jaxdiff._model.covariates import all_held, declared
from jaxdiff._model.diffusion import POSITIVE, Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.law import Law, Logarithm, MappedLaw
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._model.vector import has_several_states
from jaxdiff._runtime.shapes import Rows, Scalar, Steps, Tails
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form, diffusion_law
from jaxdiff._transitions.affine.in_time import (
    integrated,
    is_found_normal,
    is_integrated,
    normal_law,
)
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact.vector_normal import NormalMoves, is_linear
from jaxdiff._transitions.statistics import SufficientStatistics, for_each_length


def _has_affine_law(model: Diffusion) -> bool:
    """That of a square root, or a lognormal one.

    Only models with covariates are asked: the others' steps share one table of an expansion, which
    is ready sooner than this answer.
    """
    if (
        not declared(model)
        or has_jumps(model)
        or has_several_states(model)
        or closed_forms(model).law
    ):
        return False
    form = affine_form(model) if tuple(model.domain) == POSITIVE else None
    return bool(form and form.is_gaussian == form.logs[0])


def has_exact_law(model: Diffusion) -> bool:
    if has_several_states(model):
        return is_linear(model) or is_integrated(model)
    return bool(closed_forms(model).law) or is_found_normal(model) or _has_affine_law(model)


def _scalar_law(model: Diffusion, dt: Steps, t0: Steps) -> Law:
    if _has_affine_law(model):
        law = diffusion_law(process := AffineProcess.of(model), dt)
        return MappedLaw(law, Logarithm()) if process.form.logs[0] else law
    return (normal_law if is_found_normal(model) else exact_law)(model, dt, t0)


def _vector_law(model: Diffusion, x0: Array, dt: Steps, t0: Steps) -> NormalMoves:
    if not is_integrated(model):
        return NormalMoves.exact(model, x0, dt)
    shift, slope, covariance = integrated(model, dt, t0)
    mean = shift + jnp.sum(slope * x0[:, None], axis=2)
    return NormalMoves(mean, covariance[:, 0], (False,) * x0.shape[1])


class _Sums(SufficientStatistics):
    summary: PyTree

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        return _scalar_law(model, data.dt, data.t0[0]).total(self.summary)


class _Terms(SufficientStatistics):
    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        return data.total(NormalMoves.exact(model, data.x0, data.dt).log_density(data.x))


class Exact(Density):
    """The model's own transition law, where it has one in closed form or is linear.

    A linear model's coefficients may move with time, and may jump within a step.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Exact())), 3)
        2.949
    """

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        if has_several_states(model):
            return _vector_law(model, x0, dt, t0).log_density(x)
        return _scalar_law(model, dt, t0).log_density(x, x0)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        if has_several_states(model):
            return _vector_law(model, x0, dt, t0).tails(x)
        return _scalar_law(model, dt, t0).tails(x, x0)

    def check(self, model: Diffusion) -> None:
        if not has_several_states(model):
            super().check(model)

    def _is_costly(self, model: Diffusion) -> bool:
        return is_integrated(model) and uses_time(all_held(model))

    def _needs_equal_steps(self, model: Diffusion) -> bool:
        return has_several_states(model) and not (uses_time(model) or is_integrated(model))

    def _summarize(self, model: Diffusion, data: Transitions) -> SufficientStatistics | None:
        if self._needs_equal_steps(model):
            return for_each_length(lambda _: _Terms(), data)
        if uses_time(model) or not data.regular or is_integrated(model):
            return None
        return _Sums(_scalar_law(model, data.dt, data.t0[0]).summarize(data))
