"""What fits and posteriors share in a file: their data, and their model with its check."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._data.dataset import Dataset, Dates
from jaxdiff._data.observations import Observations, with_covariates
from jaxdiff._data.schedule import Schedule
from jaxdiff._data.subjects import Subjects
from jaxdiff._filters.columns import padded
from jaxdiff._filters.covariates import on_dataset
from jaxdiff._inference.replication.fingerprints import fingerprint
from jaxdiff._model import parameters
from jaxdiff._model.covariates import held, schedules_in, unbound
from jaxdiff._model.diffusion import Diffusion, name_of, require_model, typical_of
from jaxdiff._model.inheritance import has_method
from jaxdiff._model.jumps import rates_at
from jaxdiff._model.population import Population, is_population
from jaxdiff._model.system import lower
from jaxdiff._model.vector import as_argument, each_state, states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._storage.modules import Builder, changed, describe, has_users_code
from jaxdiff._transitions.density import Density, likelihood_of

_FACTS = "step", "frequency", "name", "skipped", "shift", "clock", "left_out", "closure_variance"


def _label(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def data_content(series: Dataset) -> dict[str, Any]:
    timing = series.observations
    found = {name: _label(getattr(series, name)) for name in _FACTS}
    found |= {"values": timing.values, "dt": timing.dt, "times": timing.times}
    found |= {"labels": series.labels, "columns": series.columns, "all dates": series.all_dates}
    found["covariates"] = [[k, *v.rows(slice(None))] for k, v in series.covariates.items()]
    if isinstance(series, Subjects):
        found["subjects"] = {
            "names": list(map(_label, series.subjects)),
            "levels": [_label(series.subjects.name), _label(series.time_name)],
            "dates": series.dates,
            "constants": series.constants,
            "too short": list(map(_label, series.too_short)),
        }
    return found


def data_from(content: dict[str, Any]) -> Dataset:
    covariates = {name: Schedule(*rows) for name, *rows in content["covariates"]}
    observations = Observations(content["values"], content["dt"], times=content["times"])
    facts = {name: content[name] for name in _FACTS}
    facts["columns"] = content["columns"] and tuple(content["columns"])
    facts["all_dates"] = content["all dates"] and Dates(*content["all dates"])
    first = with_covariates(observations, covariates), content["labels"]
    if len(first[1]) != len(observations.values):
        raise ValueError("its dates and its values differ in number")
    if not (own := content.get("subjects")):
        return Dataset(*first, **facts)
    return Subjects(
        *first,
        **facts,
        subjects=pd.Index(own["names"], name=own["levels"][0]),
        time_name=own["levels"][1],
        dates=own["dates"],
        constants=tuple(own["constants"]),
        too_short=tuple(own["too short"]),
    )


@compiled
def _computed(model: Diffusion, data: Data, density: Density | None) -> Array:
    """The methods that only prices call; and what the model makes of the data."""
    process, found = lower(model).process, []
    ranges = states_of(process).values()
    for line, t in (-3.3, 0.0), (0.013, 1.1), (-0.4, 9.4):
        x = each_state(Interval.constrain, ranges, line + 0.11 * jnp.arange(len(ranges)))
        for name in "discount_rate", "risk_neutral_drift":
            if has_method(process, name):
                found.append(getattr(held(process, t), name)(as_argument(process, x), t))
    if density:
        found.append(likelihood_of(model, density, data).near(model).total(model))
    else:
        rates = jax.vmap(lambda x, t: rates_at(process, x[None], t))(data.x0, data.t0)
        found += [data.total(each.ravel()) for each in rates]
    return jnp.nan_to_num(jnp.concatenate([jnp.ravel(each) for each in found]))


def _signature(model: Diffusion, series: Dataset, density: Density | None) -> np.ndarray:
    data = padded(model, series.observations)
    return np.append(fingerprint(model), _computed(model, data, density))


def values_of(model: Diffusion) -> dict[str, float]:
    return {name: float(value) for name, value in parameters.values(model).items()}


def model_content(model: Diffusion, series: Dataset, density: Density | None) -> dict[str, Any]:
    """Its covariates are kept with the data."""
    found = {"parts": describe(unbound(typical_of(model))), "density": describe(density)}
    found["values"] = list(values_of(model).items())
    if is_population(model):
        found["subjects"] = [model.separate, model.random, model.counts_first]
    if has_users_code(found):
        found["check"] = _signature(model, series, density)
    return found


def on_data(model: Diffusion, series: Dataset, varying: Any) -> Diffusion:
    """With the data's covariates; and among its subjects, if it has any."""
    model = on_dataset(model, series)
    if not isinstance(series, Subjects):
        return model
    return Population.of(model, series.subjects, series.dates, schedules_in(model), *varying)


def model_from(
    content: dict[str, Any], series: Dataset, builder: Builder
) -> tuple[Diffusion, Density | None]:
    model, density = builder.build(content["parts"]), builder.build(content["density"])
    require_model(model, composite=True)
    values = {name: as_float(value) for name, value in content["values"]}
    model = parameters.replace(on_data(model, series, content.get("subjects")), values)
    if list(values) != list(parameters.values(model)):
        raise ModelError(changed(name_of(model), f"its parameters were {', '.join(values)}"))
    if has_users_code(content):
        try:
            now = _signature(model, series, density)
        except (DataError, ModelError) as error:
            raise ModelError(changed(name_of(model), str(error).rstrip("."))) from error
        then = content["check"]
        if now.shape != then.shape or not np.allclose(now, then, rtol=1e-7, atol=1e-12):
            raise ModelError(changed(name_of(model), "it gives other values"))
    return model, density
