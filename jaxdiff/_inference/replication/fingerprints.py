"""A model's coefficients at a few points: they change with an edit, but not with a release.

Checkpoints store them, so the points and their order are part of that format.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._model import parameters
from jaxdiff._model.covariates import schedules_in
from jaxdiff._model.diffusion import Diffusion, domain, drift, volatility
from jaxdiff._model.initial import InitialState, has_initial_state
from jaxdiff._model.jumps import all_jump_rates, has_jumps, has_vector_jumps, rates_at
from jaxdiff._model.observed import deviations_at, reader, writes_law
from jaxdiff._model.population import is_population
from jaxdiff._model.series_laws import series_law
from jaxdiff._model.system import initial_of, lower, process_of
from jaxdiff._model.vector import (
    covariance_rate,
    drift_vector,
    each_state,
    states_of,
)
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Floats
from jaxdiff._runtime.tracing.compiled import compiled


@compiled
def _of_one_state(model: Diffusion) -> Floats:
    x = domain(model).constrain(jnp.array([-7.1, -3.3, -0.4, 0.013, 0.07, 0.6, 2.2]))
    t = jnp.array([0.0, 0.3, 1.1, 2.7, 9.4, 31.2, 0.8])
    rows = [drift(model, x, t), volatility(model, x, t)]
    if has_jumps(model):
        rows += list(all_jump_rates(model, x, t, 4))
    return jnp.nan_to_num(jnp.concatenate([x, *rows]))


@compiled
def _of_any_model(model: Diffusion) -> Floats:
    process = process_of(model)
    ranges, t = states_of(process).values(), jnp.array([0.0, 0.3, 1.1, 9.4, 31.2])
    x = each_state(
        Interval.constrain,
        ranges,
        jnp.array([[-3.3], [-0.4], [0.013], [0.6], [-2.2]]) + 0.11 * np.arange(len(ranges))[None],
    )
    rows = [
        x,
        *jax.vmap(lambda x, t: (drift_vector(process, x, t), covariance_rate(process, x, t)))(x, t),
    ]
    if has_vector_jumps(process):
        rows += jax.vmap(lambda x, t: rates_at(process, x, t))(x, t)
    elif has_jumps(process):
        rows.append(all_jump_rates(process, x[:, 0], t, 4))
    if has_initial_state(process):
        rows += InitialState.of(process).moments()
    if initial := initial_of(model):
        rows.append(jnp.array(float(initial == "diffuse")))
    if writes_law(observed := lower(model).observed):
        law = series_law(observed, process)
        means = jax.vmap(lambda x, t: law(x, t).mean())(x, t)
        values = jnp.round(jnp.nan_to_num(means)) + 1
        rows += [means, jax.vmap(lambda x, t, y: law(x, t).log_density(y, y == y))(x, t, values)]
    elif observed:
        rows += [jax.vmap(reader(observed, process))(x, t), deviations_at(observed, process, 0.0)]
        rows.append(jnp.array(float(lower(model).is_averaged)))
    rows += list(parameters.values(model).values())
    return jnp.nan_to_num(jnp.concatenate([jnp.ravel(row) for row in rows]))


def fingerprint(model: Diffusion) -> list[float]:
    if is_population(model):
        return [*fingerprint(model.typical), float(model.count)]
    found = (_of_one_state if lower(model).is_plain else _of_any_model)(model).tolist()
    for each in schedules_in(model).values():
        values = np.ravel(each.values)
        found.append(float(np.nansum(values * np.sqrt(1.0 + np.arange(values.size)))))
    return found
