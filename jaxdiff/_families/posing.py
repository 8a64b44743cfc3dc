"""From a user's request to a model's family, and to the problem of estimating it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jaxdiff._curves.yields import Yields
from jaxdiff._data.dataset import Dataset
from jaxdiff._densities.density import Density
from jaxdiff._densities.filters.base import Filter
from jaxdiff._densities.filters.kalman import Kalman
from jaxdiff._densities.functions import as_seen
from jaxdiff._densities.vector_normal import is_linear
from jaxdiff._errors import DataError, ModelError
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimator import Estimator
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.problem import Problem
from jaxdiff._families.composite.curves import CurveFamily
from jaxdiff._families.composite.hidden import HiddenFamily
from jaxdiff._families.composite.regimes import RegimeFamily
from jaxdiff._families.composite.vector import VectorFamily
from jaxdiff._families.family import Family
from jaxdiff._families.scalar.family import ScalarFamily
from jaxdiff._models import parameters
from jaxdiff._models.checks import check_values
from jaxdiff._models.diffusion import Composite, Diffusion, name_of, require_model
from jaxdiff._models.observed import (
    BuiltIn,
    Direct,
    Measurement,
    Only,
    StateSpace,
    for_width,
    process_of,
    with_fields,
)
from jaxdiff._models.switching import Switching
from jaxdiff._models.vector import has_several_states, states_of
from jaxdiff._shapes import Numbers, Scalar
from jaxdiff._tracing.precision import as_float, require_x64

Estimable = Diffusion | type[Diffusion]  # a class takes its start from the data


def family_of(model: Diffusion) -> Family:
    if isinstance(model, StateSpace):
        return CurveFamily() if isinstance(model.observed, Yields) else HiddenFamily()
    if isinstance(model, Switching):
        return RegimeFamily()
    return VectorFamily(len(states_of(model))) if has_several_states(model) else ScalarFamily()


class Candidate(NamedTuple):
    """A model as it is asked for: with values, which give the start unless that is automatic."""

    template: Diffusion
    is_automatic: bool
    given: tuple[str, ...] = ()  # what `observed=` holds

    @classmethod
    def of(cls, model: Estimable, observed: Any = None) -> "Candidate":
        if isinstance(model, StateSpace) and isinstance(model.process, type):
            return cls.of(model.process, model.observed)
        is_class = isinstance(model, type) and issubclass(model, Diffusion)
        template: Any = parameters.placeholder(cast(Any, model)) if is_class else model
        require_model(template, composite=True)
        if observed is None:
            return cls(template, is_class)
        if isinstance(observed, type) and issubclass(observed, Measurement):
            observed = (
                observed() if issubclass(observed, BuiltIn) else parameters.placeholder(observed)
            )
        template = StateSpace(template, observed)
        return cls(template, is_class, observed.given() if isinstance(observed, BuiltIn) else ())

    def for_columns(
        self, names: Sequence[str] | None, width: int, density: Density | None
    ) -> tuple["Candidate", list[int]]:
        """Bound to the data's columns; and the order in which it takes them."""
        model: Any = self.template
        process, observed = (
            process_of(model),
            getattr(model, "observed", None) if isinstance(model, StateSpace) else None,
        )
        order, states = list(range(width)), list(states_of(process))
        if isinstance(observed, BuiltIn) and not isinstance(observed, Direct):
            return self._replace(
                template=with_fields(model, observed=observed.bound(process, names))
            ), order
        if not has_several_states(process) or not isinstance(observed, Direct | None):
            return self._replace(template=as_seen(model, (width,))), order
        matched = [name for name in names or () if name in states]
        if names and matched and len(matched) < width:
            raise DataError(
                f"Of the columns {', '.join(names)}, only some are states of {name_of(process)}: "
                f"{', '.join(states)}. Name all of them so, or none."
            )
        if width > len(states):
            raise DataError(
                f"{name_of(process)} has the states {', '.join(states)}, but the data has {width} "
                f"series."
            )
        places = list(map(states.index, matched)) or order
        if isinstance(observed, Only) and matched:
            wanted = observed.places(process)
            if not set(wanted) <= set(places):
                raise DataError(f"{observed!r} does not match the columns {', '.join(matched)}.")
            return self, list(map(places.index, wanted))
        if observed is not None:
            observed = observed.at(places) if matched else observed
            return self._replace(
                template=for_width(with_fields(model, observed=observed), width)
            ), order
        if width < len(states) or isinstance(density, Filter):
            return self._replace(
                template=StateSpace(model, Only(*(states[i] for i in places)))
            ), order
        return self, np.argsort(places).tolist()


def _held(template: Diffusion, fixed: Mapping[str, Numbers] | None) -> dict[str, Scalar]:
    name, known = name_of(template), parameters.declarations(template)
    if not isinstance(fixed, Mapping | None):
        raise ModelError(
            f'fixed must give values by name, as {{"gamma": 1.5}} does, not {fixed!r:.60}.'
        )
    held = {}
    for key, value in parameters.one_by_one(template, fixed or {}).items():
        if key not in known:
            raise ModelError(f"{name} has no parameter {key!r}. It has {', '.join(known)}.")
        try:
            held[key] = as_float(value).reshape(())
        except (TypeError, ValueError) as error:
            raise ModelError(f"{key} must be fixed at one number, not {value!r}.") from error
    return held


def pose(
    model: Estimable | Candidate,
    method: Estimator | None = None,
    fixed: Mapping[str, Numbers] | None = None,
) -> Problem:
    require_x64()
    template, automatic, given = model if isinstance(model, Candidate) else Candidate.of(model)
    held, family = _held(template, fixed), family_of(template)
    kept = {key for key in parameters.declarations(template) if key.partition("[")[0] in given}
    free = tuple(key for key in parameters.declarations(template) if key not in {*held, *kept})
    if not free:
        raise ModelError(
            f"{name_of(template)} has no free parameter. Declare one with "
            "jaxdiff.parameter(), or fix fewer; jaxdiff.log_likelihood evaluates a model as it "
            "stands."
        )
    method = method or family.default_estimator(template)
    if not isinstance(method, Estimator):
        raise ModelError(
            f"Expected an estimator, such as jaxdiff.MLE(jaxdiff.Euler()), not {method!r:.60}."
        )
    if isinstance(template, Composite) and not isinstance(method, MLE):
        raise ModelError(
            f"{method!r} needs one state that is seen exactly. Fit {name_of(template)} by MLE()."
        )
    template = parameters.replace(template, held) if held else template
    return Problem(Coordinates(template, free), method.prepare(template, free), family, automatic)


def whole_dates(series: Dataset, model: Diffusion) -> Dataset:
    """Without the dates that lack a value, if the model needs to see all its states."""
    is_whole = ~np.isnan(series.table).any(axis=1)
    if is_whole.all() or not has_several_states(model):
        return series
    if is_whole.sum() < 2:
        raise DataError("Fewer than two dates have a value of every state.")
    skipped = series.skipped + int(np.sum(~is_whole))
    return dataclasses.replace(series.take(np.flatnonzero(is_whole)), skipped=skipped)


def pose_on(
    series: Dataset,
    model: Estimable,
    method: Estimator | None = None,
    fixed: Mapping[str, Numbers] | None = None,
    observed: Any = None,
) -> tuple[Problem, Dataset]:
    """The problem, and the series as its model takes it."""
    density, width = getattr(method, "density", None), series.table.shape[1]
    request = Candidate.of(model, observed)
    is_ragged = bool(np.isnan(series.table).any())
    if (
        is_ragged
        and has_several_states(request.template)
        and density is None
        and is_linear(request.template)
    ):
        density = Kalman()  # which loses nothing to a gap in one state
    request, order = request.for_columns(series.columns, width, density)
    series = series if order == list(range(width)) else series.with_columns(order)
    series = whole_dates(series, request.template)
    problem = pose(request, method, fixed)
    check_values(problem.coordinates.template, jointly=not problem.automatic)
    return problem, series
