"""A rough picture of the likelihood, which gives default priors and the sampler their scales."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import Distribution

from jaxdiff._bayes.bijector import Bijector, Ridge, RidgeBijector
from jaxdiff._bayes.priors import support, weak_prior
from jaxdiff._data.series import Transitions
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._estimation.starts.one_state import euler_information
from jaxdiff._estimation.starts.subjects import as_one_series, for_all
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.columns import as_states
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import underlying, underlying_data
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, drift, volatility
from jaxdiff._model.population import is_population, spread_of
from jaxdiff._model.structure.traits import is_deterministic
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.interval import Interval, Magnitude
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Mask, Matrix, Scalar, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import is_traced
from jaxdiff._transitions.density import likelihood_of

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class PriorScales(eqx.Module):
    start: Vector

    @abc.abstractmethod
    def default_prior(self, index: int, bounds: Interval) -> "Distribution":
        """For one free parameter: proper, weak, and scaled to the data."""

    @abc.abstractmethod
    def bijector(self, priors: "Sequence[Distribution]") -> Bijector:
        """Coordinates in which the posterior is easy to sample."""


_POSITIVE = Interval(0, math.inf)


class ScalarGuide(PriorScales):
    information: Matrix  # Euler's, in the unbounded coordinates
    n: Scalar
    # Which parameter is κ and which is θ, if the drift is κ(θ − x) for the series or a map of it.
    is_speed: Mask
    is_level: Mask
    is_in_drift: Mask
    speed: Scalar
    ridge: Ridge

    def default_prior(self, index: int, bounds: Interval) -> Distribution:
        start, positive = float(self.start[index]), bounds == _POSITIVE
        weak = weak_prior(
            start,
            bounds,
            self.information,
            index,
            float(self.n),
            is_scale=not self.is_in_drift[index],
        )
        if self.is_level[index] and positive:
            return distributions.LogNormal(math.log(abs(self.ridge.mean)), 1.0)
        if self.is_level[index] and not bounds.bounded:
            return distributions.Normal(float(self.ridge.mean), 3 * float(self.ridge.spread))
        if self.is_speed[index] and positive:
            return distributions.HalfNormal(10 * float(self.speed))
        return weak

    def bijector(self, priors: Sequence[Distribution]) -> Bijector:
        supports = tuple(map(support, priors))
        speed, level = int(np.argmax(self.is_speed)), int(np.argmax(self.is_level))
        found = np.any(self.is_speed) and np.any(self.is_level) and speed != level
        usable = supports[speed] == _POSITIVE and supports[level] in (_POSITIVE, Interval())
        # A tight prior on θ leaves no ridge, and would become a curved one in these coordinates.
        with contextlib.suppress(NotImplementedError):
            usable &= not priors[level].variance < (self.ridge.spread / 2) ** 2
        if found and usable:
            return RidgeBijector(supports, self.ridge, speed, level)
        return Bijector(supports)


@compiled
def scalar_scales(coordinates: Coordinates, data: Transitions) -> ScalarGuide:
    start = automatic_starts(coordinates, data)[0]
    vector, series = coordinates.vector(start), underlying_data(start, data)
    x, t = jnp.stack([*series.extent(), series.mean(series.x0)]), data.t0[0]
    pull = drift(underlying(start), x, t)
    slope = (pull[0] - pull[1]) / (x[1] - x[0])
    root = x[2] + pull[2] / slope
    linear = jnp.abs(pull[0] - slope * (root - x[0])) < 1e-9 * jnp.abs(pull[0] - pull[1])

    def with_more(name: str, value: Array) -> Array:
        return drift(parameters.replace(start, {name: 1.1 * value}), data.x0[:3], data.t0[:3])

    moved = jnp.stack(list(map(with_more, coordinates.names, vector)))
    weighted = series._replace(
        weight=series.weight
        * series.dt
        / volatility(underlying(start), series.typical_level(), t) ** 2
    )
    variance = series.mean((series.x0 - x[2]) ** 2)
    speed = series.mean((series.x - series.x0) ** 2 / series.dt) / (2 * variance)
    return ScalarGuide(
        start=vector,
        information=euler_information(coordinates, start, data),
        n=data.n,
        is_speed=linear & (jnp.abs(vector / slope - 1) < 1e-7),
        is_level=linear & (jnp.abs(vector / root - 1) < 1e-7),
        is_in_drift=jnp.any(moved != drift(start, data.x0[:3], data.t0[:3])[None], axis=1),
        speed=jnp.maximum(speed, 1 / (data.n * data.mean(data.dt))),
        ridge=Ridge(
            mean=x[2],
            spread=jnp.sqrt(variance),
            trend=weighted.mean((series.x - series.x0) / series.dt),
            centre=weighted.mean(series.x0),
            error=weighted.n**-0.5,
        ),
    )


class RoughScales(PriorScales):
    """Around a rough estimate, with scales from its scores. A state's own scales may go before."""

    information: Matrix
    n: Scalar
    own: PriorScales | None = None

    def default_prior(self, index: int, bounds: Interval) -> Distribution:
        if self.own and index < self.own.start.size:
            return self.own.default_prior(index, bounds)
        if isinstance(bounds, Magnitude):
            return distributions.HalfNormal(10 * float(self.start[index]))
        if bounds == Interval(0):  # what data says of a scale or a speed it says of its logarithm
            return distributions.LogNormal(math.log(self.start[index]), 1.5)
        return weak_prior(float(self.start[index]), bounds, self.information, index, float(self.n))

    def bijector(self, priors: Sequence[Distribution]) -> Bijector:
        return self.own.bijector(priors) if self.own else Bijector(tuple(map(support, priors)))


class SubjectScales(PriorScales):
    """Those of one series that stands for all."""

    own: PriorScales | None
    places: tuple[int | None, ...]  # of each parameter among its own; None for a spread

    def default_prior(self, index: int, bounds: Interval) -> Distribution:
        if self.own is None or (place := self.places[index]) is None:
            return distributions.HalfNormal(2 * float(self.start[index]))
        return self.own.default_prior(place, bounds)

    def bijector(self, priors: Sequence[Distribution]) -> Bijector:
        return Bijector(tuple(map(support, priors)))


def _subject_scales(coordinates: Coordinates, data: Data) -> SubjectScales:
    model: Any = coordinates.template
    one, series = as_one_series(coordinates, data)
    own = prior_scales(one, series) if one.names else None
    start = for_all(coordinates, one.from_vector(own.start) if own else one.template, series)
    places = {label: i for i, name in enumerate(one.names) for label in model.labels_of(name)}
    places = {k: i for k, i in places.items() if k not in map(spread_of, model.random)}
    return SubjectScales(coordinates.vector(start), own, tuple(map(places.get, coordinates.names)))


def _has_own_scales(model: Diffusion) -> bool:
    """Whether the series shows one state in one regime, which can be taken as seen exactly."""
    system = lower(model)
    is_single = not (system.switches or has_several_states(system.process))
    return system.shows_all_states and is_single and not is_deterministic(system.process)


@compiled
def _rough(coordinates: Coordinates, data: Data) -> tuple[RoughScales, Transitions | None]:
    start: Any = automatic_starts(coordinates, data)[0]
    position, moves = coordinates.position(start), None
    if _has_own_scales(start):
        information, moves = jnp.eye(position.size), as_states(start, data)
    else:
        information = (
            likelihood_of(start, choose_density(start), data)
            .near(start)
            .score_products(coordinates.model, position)
        )
    return RoughScales(coordinates.vector(start), information, data.weight.sum()), moves


def prior_scales(coordinates: Coordinates, data: Data) -> PriorScales:
    if is_traced(data):
        raise ModelError(
            "Default priors need the data as numbers. Give a prior for each parameter."
        )
    if is_population(coordinates.template):
        return _subject_scales(coordinates, data)
    if lower(coordinates.template).is_plain:
        return scalar_scales(coordinates, data)
    scales, moves = _rough(coordinates, data)
    inner = coordinates.within(process_of(coordinates.template))
    return (
        dataclasses.replace(scales, own=scalar_scales(inner, moves))
        if moves and inner.names
        else scales
    )


def _check(name: str, prior: Any, bounds: Interval) -> None:
    if not isinstance(prior, Distribution) or prior.shape() or prior.is_discrete:
        raise ModelError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number."
        )
    if is_traced(prior):
        return
    if support(prior).lower < bounds.lower or support(prior).upper > bounds.upper:
        raise ModelError(
            f"The prior of {name} has the support {support(prior)}, but {name} lies in {bounds}. "
            "Use one inside, such as a LogNormal, a Beta or a TruncatedNormal."
        )


def complete_priors(
    coordinates: Coordinates,
    scales: Callable[[], PriorScales],
    given: Mapping[str, Distribution],
    names: Sequence[str],
) -> dict[str, Distribution]:
    """A prior for each of `names`, which are among the coordinates."""
    bounds = dict(zip(coordinates.names, coordinates.bounds, strict=True))
    given = parameters.one_by_one(coordinates.template, given)
    for name, prior in given.items():
        if name not in names:
            raise ModelError(
                f"There is a prior for {name!r}, but the free parameters are {', '.join(names)}."
            )
        _check(name, prior, bounds[name])
    if len(given) == len(names):
        return {name: given[name] for name in names}
    rough = scales()
    return {
        name: given[name] if name in given else rough.default_prior(i, bounds[name])
        for i, name in enumerate(coordinates.names)
        if name in names
    }
