"""From a user's request to a model's family, and to the problem of estimating it."""

from collections.abc import Mapping
from typing import Any

from jaxdiff._errors import ModelError
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimator import Estimator
from jaxdiff._estimators.problem import Problem
from jaxdiff._families.family import Family
from jaxdiff._families.scalar.family import ScalarFamily
from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion, require_model
from jaxdiff._shapes import Numbers, Scalar
from jaxdiff._tracing.precision import as_float, require_x64

Estimable = Diffusion | type[Diffusion]  # a class takes its start from the data


def family_of(model: Diffusion) -> Family:
    return ScalarFamily()


def _held(template: Diffusion, fixed: Mapping[str, Numbers] | None) -> dict[str, Scalar]:
    name, known = type(template).__name__, parameters.declarations(template)
    if not isinstance(fixed, Mapping | None):
        raise ModelError(
            f'fixed must give values by name, as {{"gamma": 1.5}} does, not {fixed!r:.60}.'
        )
    held = {}
    for key, value in (fixed or {}).items():
        if key not in known:
            raise ModelError(f"{name} has no parameter {key!r}. It has {', '.join(known)}.")
        try:
            held[key] = as_float(value).reshape(())
        except (TypeError, ValueError) as error:
            raise ModelError(f"{key} must be fixed at one number, not {value!r}.") from error
    return held


def pose(
    model: Estimable, method: Estimator | None = None, fixed: Mapping[str, Numbers] | None = None
) -> Problem:
    require_x64()
    automatic = isinstance(model, type) and issubclass(model, Diffusion)
    template: Any = model
    if automatic:
        template = parameters.placeholder(template)
    require_model(template)
    held, family = _held(template, fixed), family_of(template)
    free = tuple(key for key in parameters.declarations(template) if key not in held)
    if not free:
        raise ModelError(
            f"{type(template).__name__} has no free parameter. Declare one with "
            "jaxdiff.parameter(), or fix fewer; jaxdiff.log_likelihood evaluates a model as it "
            "stands."
        )
    method = method or family.default_estimator(template)
    if not isinstance(method, Estimator):
        raise ModelError(
            f"Expected an estimator, such as jaxdiff.MLE(jaxdiff.Euler()), not {method!r:.60}."
        )
    template = parameters.replace(template, held) if held else template
    return Problem(Coordinates(template, free), method.prepare(template, free), family, automatic)
