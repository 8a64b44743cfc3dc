"""The base of every transition density, and the likelihood of a state that is seen exactly."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxdiff._data.series import Transitions
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.covariates import by_step, in_a_step, schedules_in
from jaxdiff._model.diffusion import Diffusion, domain, name_of, volatility
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states, in_domain
from jaxdiff._numerics.optimize.minimize import PATIENCE
from jaxdiff._numerics.quadrature import gauss_legendre
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Flag, Floats, Matrix, Rows, Scalar, Steps, Tails, Vector
from jaxdiff._runtime.tracing.batching import each_transition
from jaxdiff._runtime.tracing.fingerprint import probe, traced_form
from jaxdiff._transitions.likelihood import Beliefs, Likelihood
from jaxdiff._transitions.statistics import SufficientStatistics, rows_by_length

_REACH = 14.0  # in the inverse hyperbolic sine of a number of standard deviations


def require_one_state(density: Density, model: Diffusion) -> None:
    if not lower(model).is_plain:
        others = (
            "Euler() or Expansion()" if has_several_states(model) else "Kalman() or GridFilter()"
        )
        raise ModelError(
            f"{density!r} cannot serve {name_of(model)}. Leave it out, or use {others}."
        )


class Density(eqx.Module):
    """A way to compute the law of the next value. Subclass it and write `log_density`.

    The library calls these methods with valid parameters, and with flat arrays `x` and `x0` of
    states inside the domain. `dt` and `t0` are such arrays or single numbers. To evaluate a
    density yourself, call `jaxdiff.log_density` or `jaxdiff.cdf` with `density=`.

    Example:
        >>> class Walk(jd.Density):
        ...     def log_density(self, model, x, x0, dt, t0):
        ...         return jax.scipy.stats.norm.logpdf(x, x0, model.sigma * jnp.sqrt(dt))
        >>> model = jd.Vasicek(0.5, 0.05, 0.02)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 1.0, density=Walk())), 3)
        2.868
    """

    _patience: ClassVar[int] = PATIENCE
    _fails_unresolved: ClassVar[bool] = False  # whether too few nodes can derail a search
    _has_tables: ClassVar[bool] = False  # which the steps of a series share, if they can

    @abc.abstractmethod
    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        """The log-density of each move, from `x0` at the time `t0` to `x` at `t0 + dt`.

        Args:
            model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
            x: The value at the end of the step.
            x0: The value at the start of the step.
            dt: The length of the step.
            t0: The time at the start, for a model that depends on time.
        """

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        """P(X ≤ x) and P(X > x), on a new last axis.

        By default they are the integrals of `log_density` over the domain, scaled to add up to 1.

        Args:
            model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
            x: The value at the end of the step.
            x0: The value at the start of the step.
            dt: The length of the step.
            t0: The time at the start, for a model that depends on time.
        """
        states = domain(model)

        def one(x: Scalar, x0: Scalar, dt: Scalar, t0: Scalar) -> Float[Array, " 2"]:
            # This scale is even across the peak and geometric beyond it, to hold heavy tails too.
            start = states.unconstrain(x0)
            width = volatility(model, x0, t0) * jnp.sqrt(dt) / states.stretch(start)
            width = jnp.where(states.bounded, jnp.minimum(width, 1.0), width)
            split = jnp.clip(jnp.arcsinh((states.unconstrain(x) - start) / width), -_REACH, _REACH)
            edges = split + jnp.outer(
                np.array([-_REACH, _REACH]) - split, jnp.linspace(0, 1, 49) ** 2
            )
            u, weights = (v.ravel() for v in gauss_legendre(edges[:, :-1], edges[:, 1:], 5))
            line = start + width * jnp.sinh(u)
            counted = states.contains(states.constrain(line)) & ~(
                states.bounded & (abs(line) > 300)
            )
            line = jnp.where(counted, line, start)
            values = self.log_density(model, states.constrain(line), jnp.full(u.size, x0), dt, t0)
            masses = (
                counted * jnp.exp(values) * jnp.abs(weights) * jnp.cosh(u) * states.stretch(line)
            )
            return masses.reshape(2, -1).sum(1) / masses.sum()

        return each_transition(one, x, x0, dt, t0)

    def check(self, model: Diffusion) -> None:
        """Raise a `ModelError` for a model that this density cannot serve: by default, jumps.

        Args:
            model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        """
        require_one_state(self, model)
        if has_jumps(model):
            raise ModelError(
                f"{self!r} ignores jumps, so it cannot serve {type(model).__name__}. Use "
                "Fourier() or FokkerPlanck(), or the estimator GMM()."
            )

    def _likelihood(self, model: Diffusion, data: Data) -> Likelihood:
        return _MarkovLikelihood(self, data)

    def _is_quasi(self, model: Diffusion) -> bool:
        """Whether it is not the model's own law, and its fits therefore get sandwich errors."""
        return False

    def _is_costly(self, model: Diffusion) -> bool:
        """Whether a search should do without the Hessian."""
        return False

    def _describe(self, model: Diffusion) -> str | None:
        """For a summary, where its name does not say enough."""
        return None

    def _together(self, model: Diffusion, rows: Transitions) -> Rows:
        """`log_density` of rows from one series, which may share work."""
        return self.log_density(model, rows.x, rows.x0, rows.dt, rows.t0)

    def _from_one_state(
        self, model: Diffusion, x: Rows, x0: Scalar, dt: Scalar, t0: Scalar
    ) -> Rows:
        """The log-density for an integral over x: it may leave out what hardly has any mass."""
        return self.log_density(model, x, x0, dt, t0)

    def _without_jumps(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        """The log-density of getting there with no jump."""
        raise ModelError(f"{self!r} cannot tell jumps from diffusion. Fit with another density.")

    def _needs_equal_steps(self, model: Diffusion) -> bool:
        """Whether single terms are slow unless many share their step."""
        return False

    def _rows_at_once(self, model: Diffusion) -> int:
        """How many transitions fit in memory together with their second derivatives."""
        return 32_768

    def _summarize(self, model: Diffusion, data: Transitions) -> SufficientStatistics | None:
        """The work on the data that serves all models near this one, if there is any."""
        return None


class _MarkovLikelihood(Likelihood):
    density: Density
    data: Transitions
    statistics: SufficientStatistics | None = None
    inside: Flag | None = None  # whether the data lies in the domain, once `near` has looked

    @property
    def patience(self) -> int:
        return self.density._patience

    @property
    def fails_unresolved(self) -> bool:
        return self.density._fails_unresolved

    def is_costly(self, model: Diffusion) -> bool:
        has_own_tables = bool(schedules_in(model)) and self.density._has_tables
        return has_own_tables or self.density._is_costly(in_a_step(model))

    def _rows_at_once(self, model: Diffusion) -> int:
        """With covariates, each step of an approximate density has a table or a grid of its own."""
        rows = self.density._rows_at_once(in_a_step(model))
        return min(rows, 64) if schedules_in(model) and self.density._has_tables else rows

    def near(self, model: Diffusion) -> Self:
        statistics = None if schedules_in(model) else self.density._summarize(model, self.data)
        return dataclasses.replace(self, statistics=statistics, inside=in_domain(model, self.data))

    def is_possible(self, model: Diffusion) -> Flag:
        return is_valid(model) & (
            in_domain(model, self.data) if self.inside is None else self.inside
        )

    def _by_row(self, method: Callable[..., Array], model: Diffusion, data: Transitions) -> Array:
        def each(rows: Transitions) -> Array:
            return by_step(method, model, rows.x, rows.x0, rows.dt, rows.t0)

        return rows_by_length(each, data) if self._needs_equal_steps(model) else each(data)

    def _needs_equal_steps(self, model: Diffusion) -> bool:
        return not schedules_in(model) and self.density._needs_equal_steps(model)

    def _terms(self, model: Diffusion, rows: Transitions) -> Rows:
        return self._by_row(self.density.log_density, model, rows)

    def total(self, model: Diffusion) -> Scalar:
        if self.statistics is None:
            size = self._rows_at_once(model)
            total = self.data.sum_blocks(lambda rows: rows.total(self._terms(model, rows)), size)
        else:
            total = self.statistics.total(model, self.data)
        return jnp.where(self.is_possible(model), total, -jnp.inf)

    def during(self, weights: Rows, model: Diffusion) -> Callable[[Diffusion], Scalar]:
        return _MarkovLikelihood(self.density, self.data._replace(weight=weights)).near(model).total

    def is_resolved(self, model: Diffusion) -> Flag:
        if self.statistics is None:
            return ~jnp.isnan(self.total(model)) if self.fails_unresolved else jnp.array(True)
        return self.statistics.is_resolved(model, self.data)

    def terms(self, model: Diffusion) -> Rows:
        return self._terms(model, self.data)

    def residuals(self, model: Diffusion) -> Tails:
        return self._by_row(self.density.tails, model, self.data)

    def beliefs(self, model: Diffusion, *, smooth: bool) -> Beliefs:
        return Beliefs.single(self.data.by_date())

    def jump_probabilities(self, model: Diffusion) -> Rows:
        calm = self._by_row(self.density._without_jumps, model, self.data)
        return jnp.clip(-jnp.expm1(calm - self.terms(model)), 0, 1)

    def scores(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        if self._needs_equal_steps(model_at(vector)):
            return super().scores(model_at, vector)
        return jax.jacfwd(lambda v: log_densities(model_at(v), self.density, self.data))(vector)

    def score_products(self, model_at: Callable[[Vector], Diffusion], vector: Vector) -> Matrix:
        def block(rows: Transitions) -> Matrix:
            scores = jax.jacfwd(lambda v: self._terms(model_at(v), rows))(vector)
            scores = jnp.where(rows.weight[:, None] > 0, scores, 0)
            return (rows.weight[:, None] * scores).T @ scores

        return self.data.sum_blocks(block, self._rows_at_once(model_at(vector)))


def likelihood_of(model: Diffusion, density: Density, data: Data) -> Likelihood:
    """For all models of this one's kind."""
    return density._likelihood(model, data)


def log_densities(model: Diffusion, density: Density, rows: Transitions) -> Rows:
    """Of rows from one series, which may share work."""
    if schedules_in(model):
        return by_step(density.log_density, model, rows.x, rows.x0, rows.dt, rows.t0)
    return density._together(model, rows)


def is_quasi(density: Density, model: Diffusion) -> bool:
    return density._is_quasi(model)


def description(density: Density, model: Diffusion) -> str | None:
    return density._describe(model)


def _definition(density: Density, model: Diffusion, x: Rows, dt: Scalar) -> list[Floats]:
    has_own_tails = type(density).tails is not Density.tails
    methods = [density.log_density, *[density.tails] * has_own_tails]
    return [by_step(method, model, x, x, dt, dt) for method in methods]


@probe.register
def _probe(density: Density, arguments: PyTree) -> Hashable:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Diffusion))
    model = next((process_of(node) for node in nodes if isinstance(node, Diffusion)), None)
    return traced_form(_definition, density, model, np.zeros(1), np.zeros(()))
