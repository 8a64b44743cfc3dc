"""Hamilton's (1989) filter, over the regimes of a model that switches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from jaxdiff._densities.density import Density
from jaxdiff._densities.filters import chain
from jaxdiff._densities.filters.base import Filtered
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import is_valid
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.switching import Switching, regime_count, regime_moves, regime_shares
from jaxdiff._models.vector import in_domain
from jaxdiff._numerics import small
from jaxdiff._shapes import Flag, Nodes, Rows, Tails
from jaxdiff._tracing.precision import frozen


class RegimeLikelihood(Filtered):
    data: Transitions
    density: Density  # within a regime

    def weights(self, model: Diffusion) -> Rows:
        return self.data.weight

    def is_possible(self, model: Any) -> Flag:
        valid = jax.vmap(lambda i: is_valid(model.regime(i)))(jnp.arange(regime_count(model)))
        return super().is_possible(model) & valid.all() & in_domain(model, self.data)

    def _by_regime(self, model: Switching, function: Callable[[Diffusion], Array]) -> Array:
        # One at a time, since a batch of parameters would undo what a density shares between rows.
        return jax.lax.map(lambda i: function(model.regime(i)), jnp.arange(regime_count(model)))

    def is_resolved(self, model: Any) -> Flag:
        each = self.density._likelihood(self.data)
        return self._by_regime(model, lambda m: each.near(m).is_resolved(m)).all()

    def _chain(self, model: Switching) -> tuple[chain.Move, PyTree, Rows]:
        logs = self._by_regime(model, lambda m: self.density._together(m, self.data)).T
        peak = frozen(logs.max(axis=1))
        if self.data.regular:
            shared, moves = regime_moves(model, self.data.dt), None
        else:  # the move into a step takes the time of the step before
            shared, moves = (
                None,
                jax.vmap(lambda dt: regime_moves(model, dt))(jnp.roll(self.data.dt, 1)),
            )

        def move(law: Nodes, row: tuple[Array, Any]) -> Nodes:
            return small.apply((row[1] if shared is None else shared).T, law) * row[0]

        return move, (jnp.exp(logs - peak[:, None]), moves), peak

    def _filtered(self, model: Switching) -> tuple[Array, Rows]:
        move, rows, peak = self._chain(model)
        first = regime_shares(model)
        laws, terms = chain.forward(move, first, rows, self.data.weight, is_large=False)
        return jnp.concatenate([first[None], laws]), terms + peak

    def terms(self, model: Any) -> Rows:
        return self._filtered(model)[1]

    def residuals(self, model: Any) -> Tails:
        move, (densities, moves), _ = self._chain(model)
        predicted = jax.vmap(move)(self._filtered(model)[0][:-1], (jnp.ones_like(densities), moves))
        tails = self._by_regime(model, self.density._likelihood(self.data).residuals)
        return jnp.einsum("nr,rns->ns", predicted, tails)

    def states(self, model: Any, *, smooth: bool) -> tuple[Array, Array]:
        """The chance of each regime, in the step that ends at each date."""
        laws = self._filtered(model)[0]
        if smooth:
            move, rows, _ = self._chain(model)
            laws = chain.smooth(move, laws, rows, self.data.weight)
        return laws, jnp.sqrt(laws * jnp.abs(1 - laws))

    def draw_states(
        self, model: Any, key: PRNGKeyArray, count: int, *, first: bool = False
    ) -> Array:
        """The last value, and the regime of the step after it."""
        last = jnp.count_nonzero(self.data.weight) - 1
        ahead = regime_moves(model, jnp.broadcast_to(self.data.dt, self.data.x.shape)[last])
        regimes = chain.draw(key, self._filtered(model)[0][-1] @ ahead, count)
        return jnp.column_stack([jnp.full(count, self.data.x[last]), regimes])
