"""Hamilton's (1989) filter, over the regimes of a model that switches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.series import Transitions
from jaxdiff._filters.base import steps_before
from jaxdiff._filters.grid.discrete import Chain, Discrete
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.switching import Switching, regime_count, regime_moves, regime_shares
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import in_domain
from jaxdiff._numerics import small
from jaxdiff._runtime.shapes import Flag, Nodes, Rows, Tails
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import Density, likelihood_of, log_densities
from jaxdiff._transitions.likelihood import Beliefs


class RegimeLikelihood(Discrete):
    data: Transitions
    density: Density  # within a regime

    def weights(self, model: Diffusion) -> Rows:
        return self.data.weight

    def is_possible(self, model: Any) -> Flag:
        return super().is_possible(model) & in_domain(process_of(model), self.data)

    def _by_regime(self, model: Switching, function: Callable[[Diffusion], Array]) -> Array:
        # One at a time, since a batch of parameters would undo what a density shares between rows.
        return jax.lax.map(lambda i: function(model.regime(i)), jnp.arange(regime_count(model)))

    def is_resolved(self, model: Any) -> Flag:
        each = likelihood_of(model, self.density, self.data)
        return self._by_regime(model, lambda m: each.near(m).is_resolved(m)).all()

    def chain(self, model: Switching) -> Chain:
        logs = self._by_regime(model, lambda m: log_densities(m, self.density, self.data)).T
        peak = stop_gradient(logs.max(axis=1))
        between = functools.partial(regime_moves, model)
        shared = between(self.data.dt) if self.data.regular else None
        moves = None if self.data.regular else jax.vmap(between)(steps_before(self.data.dt))

        def move(law: Nodes, row: tuple[Array, Any]) -> Nodes:
            return small.apply((row[1] if shared is None else shared).T, law) * row[0]

        rows, regimes = (jnp.exp(logs - peak[:, None]), moves), jnp.arange(regime_count(model))
        return Chain(regime_shares(model), move, rows, self.data.weight, peak, regimes[None])

    def residuals(self, model: Any) -> Tails:
        chain = self.chain(model)
        unseen = jnp.ones_like(chain.rows[0]), chain.rows[1]
        predicted = jax.vmap(chain.move)(chain.filtered()[0][:-1], unseen)
        tails = self._by_regime(model, likelihood_of(model, self.density, self.data).residuals)
        return jnp.einsum("nr,rn...->n...", predicted, tails)

    def beliefs(self, model: Any, *, smooth: bool) -> Beliefs:
        laws, values = self.chain(model).laws(smooth=smooth), self.data.by_date()
        return Beliefs(laws[..., None], jnp.tile(values[:, None, None], (1, laws.shape[1], 1, 1)))
