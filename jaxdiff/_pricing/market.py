"""A day's quotes as options, and the volatilities at which a model would quote them."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._catalogue.hull_white import HullWhite
from jaxdiff._catalogue.zero_curve import ZeroCurve
from jaxdiff._model.diffusion import Diffusion, with_slope
from jaxdiff._model.vector import has_several_states
from jaxdiff._pricing.anchoring import anchored, priced_by
from jaxdiff._pricing.flows import Flows
from jaxdiff._pricing.options import out_of_the_money
from jaxdiff._pricing.volatility import undiscounted
from jaxdiff._runtime.shapes import Floats, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

_FARTHEST = 8.0  # times a quote, or as far below it: beyond that a volatility is extrapolated


class Legs(NamedTuple):
    """The options of which the quotes are made: one each, but for caps."""

    owner: Any  # the place of each one's quote
    expiry: Any
    forward: Any
    strike: Any
    annuity: Any
    sign: Any  # 1 for a call, a payer or a caplet


class Market(eqx.Module):
    volatilities: Any
    legs: Legs
    quote: str = eqx.field(static=True)

    @abc.abstractmethod
    def priced(self, model: Diffusion, states: Vector) -> tuple[Diffusion, Floats]:
        """The model that prices, and its state today, given the states that are not seen."""

    @abc.abstractmethod
    def prices(self, model: Diffusion, x0: Floats) -> Vector:
        """Of the legs."""

    def _by_quote(self, values: Vector) -> Vector:
        total = jax.ops.segment_sum(values, self.legs.owner, self.volatilities.size)
        return jnp.log(jnp.maximum(total, 1e-290))

    def fitted(self, model: Diffusion, states: Vector) -> tuple[Vector, Array]:
        """The model's volatilities, and whether each was found and not extrapolated.

        A search needs a slope even where a wild model's price has no volatility.
        """
        legs, target = self.legs, self._by_quote(self.prices(*self.priced(model, states)))

        def log_prices(volatilities: Vector) -> Vector:
            deviations = volatilities[legs.owner] * jnp.sqrt(legs.expiry)
            each = undiscounted(legs.forward, legs.strike, deviations, legs.sign, self.quote)
            return self._by_quote(legs.annuity * each)

        def newton(_: int, state: tuple[Vector, ...]) -> tuple[Vector, ...]:
            at = jnp.clip(state[0], self.volatilities / _FARTHEST, self.volatilities * _FARTHEST)
            values, slopes = with_slope(log_prices, at)
            slopes = jnp.maximum(slopes * at, 1e-3)  # in the logarithm of the volatility
            step = jnp.clip((stop_gradient(target) - values) / slopes, -1.0, 1.0)
            return at * jnp.exp(step), at, values, slopes

        start = (jnp.asarray(self.volatilities),) * 4
        _, at, values, slopes = jax.lax.fori_loop(0, 7, newton, start)
        step = (target - values) / slopes
        return at * (1 + jnp.arcsinh(step)), jnp.abs(step) < 1e-4


class Swaps(NamedTuple):
    """Payments by (option, date), padded with zeros. The first date is the expiry."""

    times: Any
    amounts: Any
    values: Any


class RatesMarket(Market):
    curve: ZeroCurve
    groups: tuple[Swaps, ...]  # of about one length each
    places: Any  # of the legs among those, since caps share most of theirs

    def priced(self, model: Diffusion, states: Vector) -> tuple[Diffusion, Floats]:
        if isinstance(model, HullWhite):
            return model, model.short_rate
        x0 = states if has_several_states(model) or states.size > 1 else states[0]
        return anchored(model, x0, self.curve), x0

    def prices(self, model: Diffusion, x0: Floats) -> Vector:
        how, process = priced_by(model, None, 0.0, for_option=True)

        def one(times: Vector, amounts: Vector, values: Vector) -> Array:
            return how.flows(process, Flows(x0, jnp.zeros(()), times[0], times, amounts, values))[0]

        return jnp.concatenate([how.each(one, *group) for group in self.groups])[self.places]


class PriceMarket(Market):
    spot: Any
    rows: tuple[Any, ...]  # expiry, strikes, rate and dividend: each row shares its transform
    places: tuple[Any, Any]  # of the quotes in those

    def priced(self, model: Diffusion, states: Vector) -> tuple[Diffusion, Floats]:
        return model, jnp.append(self.spot, states) if states.size else jnp.asarray(self.spot)

    def prices(self, model: Diffusion, x0: Floats) -> Vector:
        return out_of_the_money(model, x0, *self.rows)[self.places]


def in_groups(schedules: list[np.ndarray]) -> list[np.ndarray]:
    """Their places, in the one or two groups that need the least padding."""
    sizes = np.array([each.size for each in schedules])
    cut = min(np.unique(sizes), key=lambda cut: np.where(sizes <= cut, cut, sizes.max()).sum())
    return [group for is_in in (sizes <= cut, sizes > cut) if (group := np.flatnonzero(is_in)).size]
