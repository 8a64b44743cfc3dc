"""A Gaussian term structure whose short rate has a floor."""

from __future__ import annotations

import functools
import numbers
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxdiff._model.diffusion import Diffusion, Repriced
from jaxdiff._model.inheritance import replaces
from jaxdiff._model.recipes import with_recipe
from jaxdiff._model.vector import VectorDiffusion
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Real, Scalar, State
from jaxdiff._runtime.tracing.pytrees import recast, with_fields


class Floored(VectorDiffusion):
    base: ClassVar[Any]
    lower_bound: ClassVar[float]

    def discount_rate(self, x: State, t: Real) -> Scalar:
        return jnp.maximum(self.base.discount_rate(self, x, t), self.lower_bound)


@functools.lru_cache(maxsize=64)
def _without_floor(kind: Any) -> Any:
    """For a user's subclass it is not the base, so that all else that they have written stays."""
    if "base" in vars(kind):
        return kind.base
    namespace = {"discount_rate": kind.base.discount_rate, "__module__": kind.__module__}
    return type(kind)(kind.__name__, (kind,), namespace)


def unfloored(model: Any) -> tuple[Diffusion, float | None]:
    """The same model with its shadow rate as the short rate, and the floor if it had one."""
    if isinstance(model, Repriced):
        inner, floor = unfloored(model.physical)
        return with_fields(model, physical=inner), floor
    if not isinstance(model, Floored) or replaces(model, Floored, "discount_rate"):
        return model, None
    return recast(model, _without_floor(type(model))), model.lower_bound


@functools.lru_cache(maxsize=64)
def _build(model: type, lower_bound: float) -> Any:
    build: Any = type(Diffusion)
    namespace = {"base": model, "lower_bound": lower_bound, "__module__": model.__module__}
    return build(
        f"Shadow{model.__name__}",
        (Floored, model),
        namespace | {k: getattr(model, k) for k in ("drift", "diffusion", "states")},
    )


@with_recipe
def shadow_rate(model: type[VectorDiffusion], lower_bound: float = 0.0) -> type[VectorDiffusion]:
    """Build a model class whose short rate is that of a Gaussian model, but never below a floor.

    Its yields come from Krippner's (2012) approximation, in which each forward rate is the expected
    value of the floored shadow rate.

    Args:
        model: A Gaussian term structure, such as `AFNS` or `gaussian_factors(3)`.
        lower_bound: The floor, as a decimal.

    Returns:
        A model class with the same parameters, to fit with `observed=Yields()`.

    Example:
        >>> jd.shadow_rate(jd.AFNS).__name__
        'ShadowAFNS'
    """
    if not (
        isinstance(model, type)
        and issubclass(model, VectorDiffusion)
        and hasattr(model, "discount_rate")
    ):
        raise ModelError(
            "shadow_rate needs a class with states and a discount_rate, such as jaxdiff.AFNS or "
            f"jaxdiff.gaussian_factors(1), not {model!r:.60}."
        )
    if not (isinstance(lower_bound, numbers.Real) and abs(lower_bound) < 0.1):
        raise ModelError(f"lower_bound must be a decimal rate near zero, not {lower_bound!r}.")
    return _build(model, float(lower_bound))
