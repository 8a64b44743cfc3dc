"""What is known of a process in closed form. It only ever makes a method faster."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from jaxdiff._data.series import Transitions
from jaxdiff._model import parameters
from jaxdiff._model.covariates import lacking, schedules_in
from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.inheritance import overrides
from jaxdiff._model.jumps import JumpDiffusion, has_jumps
from jaxdiff._model.law import Law, Map, MappedLaw
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Flag, Floats, Real, Scalar, Steps, Vector

Model = TypeVar("Model", bound=Diffusion)
Values = dict[str, Real]  # of parameters, by name


class MappedProcess(NamedTuple):
    """`map(X)` follows `base`."""

    base: Diffusion
    map: Map


@dataclasses.dataclass(frozen=True)
class Canonical(Generic[Model]):
    """The coordinates in which a paper takes its Newton step, and the way back."""

    of: Callable[[Model], Vector]
    values: Callable[[Vector], Values]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClosedForms(Generic[Model]):
    """Each function takes the model first, and is None where there is no formula.

    Attributes:
        holds: Whether the others hold for a subclass that has written what was left abstract.
        law: The transition law, given dt and t0.
        mapped: The simpler process of which this one is a monotone map.
        start: Starting values, given the data and the values of the fixed parameters.
        start_allows_for: The parameters that `start` allows for when they are fixed.
        other_starts: Values of a parameter from which a search may reach another optimum.
        reversion_speed: The rate at which the start is forgotten.
        feller_ratio: For a square-root process. Zero is reached where it is below 1.
        canonical: For `OneStep`.
        log_bond: The logarithm of a bond's price, given r0, the maturity and t0.
        has_option: Whether `log_bond` is linear in r0, and the rate is Gaussian under forward
            measures or else has a `forward_law`.
        forward_law: The rate's law at an expiry, under the measure of a bond of a given duration.
        under_risk: The pricing model, given the price of risk.
        prefers_transform: Whether a model with jumps takes its likelihood and exact draws by
            default. Others were released with GMM and Milstein's scheme, and keep those.
        curve_shapes: Values to try, side by side, of the parameters that shape a yield curve.
            With no `start`, the model is a sum of square-root factors.
        exchangeable: Arrays whose entries can be renumbered together, so that the first one rises.
        is_piecewise: Whether the coefficients are pieces that join with two derivatives, and the
            diffusion is positive on the whole line. Such a process has an expansion of its own.
    """

    holds: Callable[[Model], bool] = lambda model: True
    law: Callable[[Model, Steps, Steps], Law] | None = None
    mapped: Callable[[Model], MappedProcess] | None = None
    start: Callable[[Model, Transitions, Values], Values] | None = None
    start_allows_for: frozenset[str] = frozenset()
    other_starts: Mapping[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    reversion_speed: Callable[[Model], Real] | None = None
    feller_ratio: Callable[[Model], Real] | None = None
    canonical: Canonical[Model] | None = None
    log_bond: Callable[[Model, Floats, Floats, Floats], Floats] | None = None
    has_option: bool = False
    forward_law: Callable[[Model, Floats, Floats], Law] | None = None
    under_risk: Callable[[Model, Scalar], Diffusion] | None = None
    prefers_transform: bool = False
    curve_shapes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    exchangeable: tuple[str, ...] = ()
    is_piecewise: bool = False


# Beside the classes and not on them, so that no name in a user's subclass can collide with ours.
_DECLARED: dict[type[Diffusion], ClosedForms] = {}


def declare(model_class: type, forms: ClosedForms[Model]) -> None:
    _DECLARED[model_class] = forms


def _is_same_process(model: Diffusion, parent: type[Diffusion]) -> bool:
    return (
        has_jumps(model) == issubclass(parent, JumpDiffusion)
        and not (schedules_in(model) or lacking(model))
        and domain(model) == Interval(*parent.domain)
        and (type(model) is parent or not overrides(type(model), parent))
    )


def closed_forms(model: Diffusion) -> ClosedForms[Diffusion]:
    """Those of the nearest class that has any and of which the model is the very same process."""
    for parent in type(model).__mro__:
        forms = _DECLARED.get(parent)
        if forms and _is_same_process(model, parent) and forms.holds(model):
            if not hasattr(model, "discount_rate"):
                return forms
            # The formulas for prices take the state as the short rate.
            return dataclasses.replace(
                forms, log_bond=None, has_option=False, forward_law=None, under_risk=None
            )
    return ClosedForms()


def exact_law(model: Diffusion, dt: Steps, t0: Steps) -> Law:
    law = closed_forms(model).law
    if law is None:
        raise ModelError(
            f"{type(model).__name__} has no transition law in closed form. Leave the density "
            "out, or use Expansion()."
        )
    return law(model, dt, t0)


def mapped_law(model: Diffusion, dt: Steps, t0: Steps) -> Law:
    """The `law` of a model that is `mapped`."""
    mapped = closed_forms(model).mapped
    assert mapped
    base, onto = mapped(model)
    return MappedLaw(exact_law(base, dt, t0), onto)


def underlying(model: Diffusion) -> Diffusion:
    """The process that the model is a map of, or else the model itself."""
    mapped = closed_forms(model).mapped
    return mapped(model).base if mapped else model


def underlying_data(model: Diffusion, data: Transitions) -> Transitions:
    """The transitions of the `underlying` process."""
    mapped = closed_forms(model).mapped
    return mapped(model).map.on(data) if mapped else data


def is_valid(model: Diffusion) -> Flag:
    """Whether the parameters lie inside their bounds, and so do those of the underlying process."""
    base = underlying(model)
    valid = parameters.are_within_bounds(model)
    return valid if base is model else valid & is_valid(base)
