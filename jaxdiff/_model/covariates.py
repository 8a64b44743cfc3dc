"""Fields whose values come from the data.

For a job, each such field holds its `Schedule`, and the model then depends on time. Whatever calls
a user's method passes it `held`. Whatever is quicker for a model that is free of time takes one
step's model by `during`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._data.schedule import Schedule
from jaxdiff._runtime.errors import DataError, ModelError, require_count
from jaxdiff._runtime.shapes import Floats, Real, Scalar
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.pytrees import with_fields

Tree = TypeVar("Tree")
Shape = tuple[int, ...]
_KEY = "jaxdiff covariate"


def _as_value(value: Any) -> Any:
    return value if isinstance(value, Schedule | None) else as_float(value)


def covariate(shape: int | tuple[int, ...] = ()) -> Any:
    """Declare a field of a model or a measurement, whose value comes from `covariates=`.

    Methods read it as any field. To hold it at one value, give that to the class by keyword.

    Args:
        shape: For an array of values at each date, such as a maturity for each series.

    Returns:
        A field, for the body of the class.

    Example:
        >>> class Follows(jd.Diffusion):
        ...     kappa: float = jd.parameter(lower=0)
        ...     sigma: float = jd.parameter(lower=0)
        ...     policy: float = jd.covariate()
        ...
        ...     def drift(self, x, t):
        ...         return self.kappa * (self.policy - x)
        ...
        ...     def diffusion(self, x, t):
        ...         return self.sigma
        >>> float(Follows(2.0, 0.01, policy=0.03).drift(0.02, 0.0).round(6))
        0.02
    """
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    sizes = tuple(require_count("shape", size, 20_000) for size in sizes)
    return eqx.field(converter=_as_value, default=None, kw_only=True, metadata={_KEY: sizes})


@functools.lru_cache(maxsize=1024)
def _fields(kind: Any) -> dict[str, Shape | None]:
    return {field.name: field.metadata.get(_KEY) for field in dataclasses.fields(kind)}


def _walk(module: Any) -> Iterator[tuple[str, Shape, Any]]:
    kind: Any = type(module)
    for name, shape in _fields(kind).items() if isinstance(module, eqx.Module) else ():
        if shape is None:
            yield from _walk(vars(module).get(name))
        else:
            yield name, shape, vars(module).get(name)


def declared(module: Any) -> dict[str, Shape]:
    """The shape of each covariate, also of those in the modules that it holds."""
    return {name: shape for name, shape, _ in _walk(module)}


def schedules_in(module: Any) -> dict[str, Schedule]:
    return {name: value for name, _, value in _walk(module) if isinstance(value, Schedule)}


def lacking(module: Any) -> list[str]:
    """The covariates that have no value."""
    return list(dict.fromkeys(name for name, _, value in _walk(module) if value is None))


def require_values(module: Any) -> None:
    for name in lacking(module):
        raise ModelError(
            f"The covariate {name!r} has no value here. Give covariates= to the function that "
            f"takes the data, or hold it at one value, with {name}=... in the model."
        )


def _mapped(function: Callable[[str, Any], Any], module: Any) -> Any:
    """With `function(name, value)` in each covariate's field."""
    if not any(_walk(module)):
        return module
    kind: Any = type(module)
    changes = {
        name: _mapped(function, value) if shape is None else function(name, value)
        for name, shape in _fields(kind).items()
        for value in [vars(module)[name]]
    }
    return with_fields(module, **changes)


def _each_schedule(function: Callable[[Schedule], Any], module: Tree) -> Tree:
    if not schedules_in(module):
        return module
    return _mapped(lambda _, v: function(v) if isinstance(v, Schedule) else v, module)


def with_schedules(module: Tree, schedules: Mapping[str, Schedule]) -> Tree:
    """Those of the covariates that it declares take the place of what it holds."""
    for name, shape in declared(module).items():
        if name in schedules and (found := schedules[name].values.shape[2:]) != shape:
            if np.prod(found) != 1 or np.prod(shape) != 1:
                raise DataError(
                    f"The covariate {name!r} has the shape {found} at each date, but is declared "
                    f"with shape={shape}."
                )
            own = schedules[name]
            values = own.values.reshape(*own.offsets.shape, *shape)
            schedules = {**schedules, name: with_fields(own, values=values)}
    return _mapped(schedules.get, module)


def unbound(module: Tree) -> Tree:
    """As users get it. With its schedules it would price and simulate on the sample's past."""
    return _each_schedule(lambda _: None, module)


def held(module: Tree, t: Real) -> Tree:
    """With each covariate at its value at this time."""
    return _each_schedule(lambda each: each.at(t), module)


def during(module: Tree, t0: Real) -> Tree:
    """Over the step that starts at t0. It is free of covariates that change only at dates."""
    return _each_schedule(lambda each: each.during(t0), module)


def at_times(module: Tree, times: Floats) -> Tree:
    """With the same covariates at each date, for dates at other times."""
    return _each_schedule(lambda each: each.at_times(times), module)


def all_held(module: Tree) -> Tree:
    """A model like that of any one time, of which to ask about its structure."""
    return _each_schedule(lambda each: np.ones(each.values.shape[2:]), module)


def in_a_step(module: Tree) -> Tree:
    """A model like that of any one step, of which to ask about its structure."""

    def blank(each: Schedule) -> Any:
        if each.pieces == 1:
            return np.ones(each.values.shape[2:])
        return jax.tree.map(lambda v: np.zeros((1, *v.shape[1:])), each)

    return _each_schedule(blank, module)


def pieces_of(step: Any, t: Scalar, span: Scalar) -> Floats | None:
    """The edges between which the covariates of a model `during` one step hold, if they change."""
    changes = [each.times[0] + each.offsets[0, 1:] for each in schedules_in(step).values()]
    if not changes:
        return None
    inner = jnp.clip(jnp.sort(jnp.concatenate(changes)), t, t + span)
    return jax.lax.stop_gradient(jnp.concatenate([t[None], inner, (t + span)[None]]))


def by_step(function: Callable[..., Any], model: Any, *columns: Any) -> Any:
    """`function(model, ..., dt, t0)` of rows, each with the model of its own step."""
    if not schedules_in(model):
        return function(model, *columns)
    *states, dt, t0 = columns
    count = max(len(each) for each in (*states, dt, t0) if each.ndim)

    def one(dt: Scalar, t0: Scalar, *states: Any) -> Any:
        found = function(during(model, t0), *(each[None] for each in states), dt, t0)
        return jax.tree.map(lambda v: v[0], found)

    rows = [jnp.broadcast_to(v, (count, *v.shape[1:])) for v in states]
    axes = (0 if v.ndim else None for v in (dt, t0, *rows))
    return jax.vmap(one, tuple(axes))(dt, t0, *rows)
