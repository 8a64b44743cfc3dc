"""The least squares in volatility, from automatic starts; and what its end does not determine."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics.interval import Interval
from jaxdiff._pricing.market import Market
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Vector
from jaxdiff._runtime.tracing.compiled import jitted

_DRAWS = 4  # of starts, for each parameter
_LOST = 10.0  # the relative error that stands for a price that is not a number
_MARGIN = 1e-9  # that is kept from a bound, where a model may have no derivative


class Unknowns(eqx.Module):
    """Some of a model's parameters, and some of its hidden states today."""

    template: Diffusion
    states: Array
    state_labels: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)  # of those that are free
    bounds: tuple[Interval, ...] = eqx.field(static=True)

    def vector(self, earlier: dict[Any, float]) -> np.ndarray:
        states = dict(zip(self.state_labels, np.asarray(self.states), strict=True))
        values = {**parameters.values(self.template), **states, **earlier}
        return np.array([values[name] for name in self.labels], float)

    def at(self, vector: Any) -> tuple[Diffusion, Vector]:
        values = dict(zip(self.labels, vector, strict=True))
        states = [values.get(name, self.states[i]) for i, name in enumerate(self.state_labels)]
        return parameters.replace(self.template, values), jnp.array(states, float)


@jitted
def _fitted(unknowns: Unknowns, market: Market, vector: Vector) -> tuple[Array, Array, Array]:
    def volatilities(vector: Vector) -> tuple[Vector, tuple[Vector, Array]]:
        found = market.fitted(*unknowns.at(vector))
        return found[0], found

    slopes, (values, is_found) = jax.jacfwd(volatilities, has_aux=True)(vector)
    return values, slopes, is_found


class End(NamedTuple):
    vector: np.ndarray
    volatilities: np.ndarray  # NaN where the model's price has none
    has_arrived: bool
    edges: dict[int, float]  # the bound at which an unknown has ended
    is_idle: np.ndarray  # whether it has no effect anywhere
    is_undetermined: np.ndarray


class Search:
    def __init__(self, unknowns: Unknowns, market: Market, earlier: dict[Any, float]) -> None:
        self._quotes, self._unit = market.volatilities, np.median(market.volatilities)
        self._problem, self._seen = jax.device_put((unknowns, market)), dict[bytes, Any]()
        self._low, self._high = np.array([(each.lower, each.upper) for each in unknowns.bounds]).T
        self._given = unknowns.vector(earlier)  # which stands for what has no effect

    def _at(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors in units of the usual quote, their slopes, and whether each is exact."""
        if (key := vector.tobytes()) not in self._seen:
            values, slopes, is_found = jax.device_get(_fitted(*self._problem, vector))
            is_lost = ~np.isfinite(values + slopes.sum(axis=1))
            errors = np.where(is_lost, _LOST, (values - self._quotes) / self._unit)
            self._seen[key] = errors, np.where(is_lost[:, None], 0, slopes / self._unit), is_found
        return self._seen[key]

    def _cost(self, vector: np.ndarray) -> float:
        return float(np.sum(self._at(vector)[0] ** 2))

    def _inside(self, vector: np.ndarray) -> np.ndarray:
        return np.clip(vector, self._low + 2 * _MARGIN, self._high - 2 * _MARGIN)

    def _draws(self, count: int) -> np.ndarray:
        """Nothing says what a parameter means, so its distance from a bound is of any size."""
        random, low, high = np.random.default_rng(0), self._low, self._high
        shares = random.permuted(np.tile(np.arange(count)[:, None] + 0.5, low.size), axis=0) / count
        sizes, ends = 0.004 * 600**shares, np.nan_to_num([low, high], posinf=0, neginf=0)
        return np.select(
            [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
            [ends[0] + (0.1 + 0.8 * shares) * (ends[1] - ends[0]), low + sizes, high - sizes],
            sizes**0.8 / 3 * random.choice([-1, 1], shares.shape),
        )

    def _descend(self, start: np.ndarray, is_free: np.ndarray, *, is_final: bool) -> Any:
        """Far from the end it takes the logarithms of positive unknowns; near it, edges count."""
        is_log = is_free & np.isfinite(self._low) & np.isinf(self._high) & (not is_final)
        low = np.where(is_log, self._low, 0.0)

        def position(vector: np.ndarray) -> np.ndarray:
            return np.where(is_log, np.log(np.where(is_log, vector - low, 1.0)), vector)[is_free]

        def vector(position: np.ndarray) -> np.ndarray:
            found = start.copy()
            found[is_free] = position
            return np.where(is_log, low + np.exp(np.minimum(found, 30.0)), found)

        def errors(position: np.ndarray) -> np.ndarray:
            return self._at(vector(position))[0]

        def slopes(position: np.ndarray) -> np.ndarray:
            at = vector(position)
            return (self._at(at)[1] * np.where(is_log, at - low, 1.0))[:, is_free]

        scales = np.where(np.isfinite(self._high - self._low) | is_log, 1, 0.2)[is_free]
        found = optimize.least_squares(
            errors,
            position(self._inside(start)),
            slopes,
            (position(self._low + _MARGIN), position(self._high - _MARGIN)),
            x_scale="jac" if is_final else scales,
            ftol=1e-11 if is_final else 2e-3,
            xtol=1e-12,
            gtol=1e-14,
            max_nfev=200 if is_final else 30,
        )
        return vector(found.x), found.status > 0

    def _effects(self, vector: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._at(vector)[1], axis=0)

    def _edges(self, vector: np.ndarray) -> dict[int, float]:
        nearest = np.where(vector - self._low < self._high - vector, self._low, self._high)
        gaps = np.abs(vector - nearest)
        is_there = (gaps < 1e-4) & (
            (self._effects(vector) * np.minimum(gaps, 1) < 1e-5) | (gaps < 1e-6)
        )
        return {int(i): float(nearest[i]) for i in np.flatnonzero(is_there)}

    def _undetermined(self, vector: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Those of which a combination, with each doubled at most, moves no quote."""
        found = np.zeros(vector.size, bool)
        if is_open.any():
            slopes = (self._at(vector)[1] * np.maximum(np.abs(vector), 1e-3))[:, is_open]
            _, sizes, ways = np.linalg.svd(
                np.vstack([slopes, 0 * slopes[[0] * vector.size]]), False
            )
            found[is_open] = np.linalg.norm(ways[sizes < 1e-6 * sizes[0] + 1e-12], axis=0) > 0.05
        return found

    def run(self, *, is_start: bool) -> End:
        """From the template if that `is_start`; or from the best draws, until two agree."""
        given = self._given
        draws = self._draws(2 if is_start else _DRAWS * given.size)
        starts = [self._inside(given)] if is_start else sorted(draws, key=self._cost)
        effects = np.max([self._effects(each) for each in (*starts, *draws)], axis=0)
        if not effects.any():
            raise ModelError(
                "No free parameter changes these quotes' prices, or none of them is a number. "
                "Check the model, or pass it with values as the start."
            )
        is_free, ends = effects > 1e-10 * effects.max(), []
        for start in starts[: is_free.sum() + 2]:
            ends.append(self._descend(np.where(is_free, start, given), is_free, is_final=False)[0])
            costs = np.sort(list(map(self._cost, ends)))
            if len(ends) > is_free.sum() / 2 and np.sum(costs < 1.01 * costs[0] + 1e-12) > 1:
                break
        vector, has_arrived = self._descend(min(ends, key=self._cost), is_free, is_final=True)
        errors, _, is_found = self._at(vector)
        edges = {i: end for i, end in self._edges(vector).items() if is_free[i]}
        is_open = is_free & ~np.isin(np.arange(vector.size), list(edges))
        fitted = np.where(is_found, self._quotes + self._unit * errors, np.nan)
        return End(
            vector, fitted, has_arrived, edges, ~is_free, self._undetermined(vector, is_open)
        )
