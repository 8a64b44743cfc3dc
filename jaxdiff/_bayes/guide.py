"""A rough picture of the likelihood, which gives default priors and the sampler their scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.start import automatic_starts, euler_information
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models import parameters
from jaxdiff._models.closed_forms import underlying, underlying_data
from jaxdiff._models.diffusion import drift, volatility
from jaxdiff._tracing.compiled import compiled


class Guide(NamedTuple):
    start: Array  # the free parameters
    information: Array  # Euler's, in the unbounded coordinates
    n: Array
    # Which parameter is κ and which is θ, if the drift is κ(θ − x) for the series or a map of it.
    is_speed: Array
    is_level: Array
    is_in_drift: Array
    mean: Array
    spread: Array
    speed: Array
    # Euler's estimate of κθ for a given κ is trend + κ·centre, with this standard error.
    trend: Array
    centre: Array
    error: Array


@compiled
def guide(coordinates: Coordinates, data: Transitions) -> Guide:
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
    return Guide(
        start=vector,
        information=euler_information(coordinates, start, data),
        n=data.n,
        is_speed=linear & (jnp.abs(vector / slope - 1) < 1e-7),
        is_level=linear & (jnp.abs(vector / root - 1) < 1e-7),
        is_in_drift=jnp.any(moved != drift(start, data.x0[:3], data.t0[:3])[None], axis=1),
        mean=x[2],
        spread=jnp.sqrt(variance),
        speed=jnp.maximum(speed, 1 / (data.n * data.mean(data.dt))),
        trend=weighted.mean((series.x - series.x0) / series.dt),
        centre=weighted.mean(series.x0),
        error=weighted.n**-0.5,
    )
