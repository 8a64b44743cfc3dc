"""What every transition density provides, and the likelihood that is built on it."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdiff._errors import ModelError
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import is_valid
from jaxdiff._models.diffusion import Diffusion, in_domain
from jaxdiff._models.jumps import has_jumps
from jaxdiff._optimize.minimize import PATIENCE


class Density(eqx.Module):
    """A way to compute the law of the next value. Arrays are flat, and `dt` may be a scalar."""

    _patience: ClassVar[int] = PATIENCE

    @abc.abstractmethod
    def _log_density(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        """For valid parameters, and states inside the domain."""

    @abc.abstractmethod
    def _tails(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        """P(X ≤ x) and P(X > x), on a new last axis."""

    def _from_one_state(self, model: Diffusion, x: Array, x0: Array, dt: Array, t0: Array) -> Array:
        """The log-density for an integral over x: it may leave out what hardly has any mass."""
        return self._log_density(model, x, x0, dt, t0)

    def _check(self, model: Diffusion) -> None:
        """Raise a `ModelError` for a model that this density cannot serve."""
        if has_jumps(model):
            raise ModelError(
                f"{self!r} ignores jumps, so it cannot serve {type(model).__name__}. Use "
                "FokkerPlanck(), or the estimator GMM()."
            )

    def _rows_at_once(self, model: Diffusion) -> int:
        """How many transitions fit in memory together with their second derivatives."""
        return 32_768

    def _prepare(self, model: Diffusion, data: Transitions) -> Any:
        """The work on the data that serves all parameter values near the model's."""
        return data

    def _total(self, model: Diffusion, prepared: Any) -> Array:
        def block(rows: Transitions) -> Array:
            each = self._log_density(model, rows.x, rows.x0, rows.dt, rows.t0)
            return jnp.sum(jnp.where(rows.weight > 0, rows.weight * each, 0.0))

        return prepared.sum_blocks(block, self._rows_at_once(model))

    def _is_resolved(self, model: Diffusion, prepared: Any) -> Array:
        """Whether a table or grid behind `_total` is fine enough for this model and data."""
        return jnp.array(True)

    def _refined(self) -> "Density | None":
        """The same density on more nodes, if that is affordable."""
        return None


class Likelihood(eqx.Module):
    """The log-likelihood of one sample, as a function of the model."""

    density: Density
    prepared: Any
    possible: Array

    def __init__(self, density: Density, model: Diffusion, data: Transitions) -> None:
        self.density = density
        self.prepared = density._prepare(model, data)
        self.possible = in_domain(model, data)

    def __call__(self, model: Diffusion) -> Array:
        total = self.density._total(model, self.prepared)
        return jnp.where(self.possible & is_valid(model), total, -jnp.inf)

    def is_resolved(self, model: Diffusion) -> Array:
        return self.density._is_resolved(model, self.prepared)
