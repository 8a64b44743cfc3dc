"""What is seen of a process."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Composite, Diffusion, explained, name_of, require_model
from jaxdiff._model.inheritance import PROCESS_METHODS, Unused, replaces, require_used, unused
from jaxdiff._model.parameters import Declaration, HasNoise, Layout
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Numbers, Real, Scalar, State, Steps
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.pytrees import with_fields

Reader = Callable[[State, Scalar], Float[Array, " series"]]


class Measurement(HasNoise):
    """What is seen of a process: a function of its state, plus independent normal errors.

    Subclass it and write `observe`. Declare the errors' standard deviation as the parameter
    `noise`, with `lower=0`: one for all series, or with `shape=` one for each.

    Attributes:
        counts_first_date: Whether the likelihood includes the first date, or is given it.

    Example:
        >>> class Percent(jd.Measurement):
        ...     noise: float = jd.parameter(lower=0)
        ...
        ...     def observe(self, process, x, t):
        ...         return 100 * x
        >>> jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), Percent(0.1))
        Vasicek (percent)(kappa=0.5, theta=0.05, sigma=0.02, noise=0.1)
    """

    counts_first_date: ClassVar[bool] = False

    @abc.abstractmethod
    def observe(self, process: Diffusion, x: Any, t: Real) -> Array:
        """The value of each series without its error, at the state `x` and the time `t`.

        Args:
            process: The model whose state is seen.
            x: The state.
            t: The time.
        """

    def deviations(self, process: Diffusion) -> Array:
        """The errors' standard deviations. By default they are `noise`.

        Args:
            process: The model whose state is seen.
        """
        if not hasattr(self, "noise"):
            raise ModelError(
                f"{type(self).__name__} must declare noise: float = jaxdiff.parameter(lower=0), or "
                "write deviations(process)."
            )
        return self.noise


class BuiltIn(Measurement):
    """One of ours, which adapts to the process and the data."""

    def bound(self, process: Diffusion, columns: Sequence[str] | None = None) -> Self:
        return self

    def given(self) -> tuple[str, ...]:
        """The fields for which the user gave values, and which a fit therefore holds."""
        return ()

    def reader(self, process: Diffusion) -> Reader:
        """`observe`, with the work that does not depend on the state done once."""
        return lambda x, t: _observe(self, process, x, t)


def _observe(observed: Measurement, process: Diffusion, x: Array, t: Scalar) -> Array:
    with explained(observed, "observe", "a value for each series"):
        return jnp.ravel(jnp.asarray(observed.observe(process, x, t), float))


def reader(observed: Measurement, process: Diffusion) -> Reader:
    if isinstance(observed, BuiltIn):
        return observed.reader(process)
    return lambda x, t: _observe(observed, process, x if has_several_states(process) else x[0], t)


class Direct(BuiltIn):
    """It shows states themselves: by default, as many of the first as there are series."""

    _places: tuple[int, ...] | None = eqx.field(static=True, repr=False)

    def places(self, process: Diffusion) -> tuple[int, ...]:
        return self._places or tuple(range(len(states_of(process))))

    def at(self, places: Sequence[int]) -> Self:
        return with_fields(self, _places=tuple(places))

    def for_width(self, width: int) -> Self:
        return self if self._places else self.at(range(width))

    def observe(self, process: Diffusion, x: Any, t: Real) -> Array:
        return jnp.stack([x[i] for i in self.places(process)])

    def deviations(self, process: Diffusion) -> Array:
        return jnp.zeros(())


def shows_states(observed: Measurement) -> TypeGuard[Direct]:
    """Whether the series are states themselves, which a subclass's own `observe` undoes."""
    return isinstance(observed, Direct) and not replaces(observed, Direct, "observe")


def noise_layout(measurement: Any) -> Layout:
    return Layout.full(measurement._shape, Declaration(Interval(0), None))


class Noisy(Direct):
    """Each observation is the state plus a normal error.

    Args:
        noise: Its standard deviation, or one for each series. By default a fit estimates it.

    Example:
        >>> jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Noisy(0.002))
        Vasicek (noisy)(kappa=0.5, theta=0.05, sigma=0.02, noise=0.002)
    """

    _shape: tuple[int, ...] = eqx.field(static=True, repr=False)
    _is_given: bool = eqx.field(static=True, repr=False)
    noise: Array = parameters.laid_out(noise_layout)

    def __init__(self, noise: Numbers | None = None) -> None:
        self.noise, self._places = as_float(1.0 if noise is None else noise), None
        self._shape, self._is_given = (), noise is not None

    def __repr__(self) -> str:
        return f"Noisy({np.array2string(np.asarray(self.noise), separator=', ') * self._is_given})"

    def at(self, places: Sequence[int]) -> Self:
        if len(places) == 1 or (self._is_given and not self.noise.ndim):
            return super().at(places)
        noise = self.noise if self._is_given else as_float(np.ones(len(places)))
        return with_fields(super().at(places), noise=noise, _shape=(len(places),))

    def given(self) -> tuple[str, ...]:
        return ("noise",) * self._is_given

    def deviations(self, process: Diffusion) -> Array:
        return self.noise


class Averaged(Direct):
    """Each observation is the mean of the state over its period, as most monthly rates are.

    A step of several periods has missing periods in it, and is never one longer period.

    Args:
        period: Its length, up to that of a step. By default it is the shortest step.

    Example:
        >>> round(float(jd.fit(jd.Vasicek, rates, observed=jd.Averaged()).params["sigma"]), 3)
        0.023
    """

    period: float | None = eqx.field(static=True)

    def __init__(self, period: float | None = None) -> None:
        if period is not None and not (isinstance(period, numbers.Real) and 0 < period < math.inf):
            raise ModelError(f"period must be a positive number, such as 1/12, not {period!r}.")
        self.period, self._places = period, None

    def __repr__(self) -> str:
        return f"Averaged({self.period or ''})"

    def periods(self, dt: Steps) -> Steps:
        """The length of the period that ends each step; NaN where it would overlap the last."""
        if self.period is None:
            return dt / jnp.round(dt / jnp.min(dt))
        # February is a tenth shorter than other months.
        return jnp.where(self.period > 1.1 * dt, jnp.nan, jnp.minimum(self.period, dt))


class Only(Direct):
    """Some of the states are seen exactly, and the others are hidden.

    Args:
        states: The states that are seen, by name or by place.

    Example:
        >>> jd.StateSpace(jd.Heston(0.05, 3.0, 0.04, 0.4, -0.6), jd.Only("price")).observed
        Only('price')
    """

    states: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(self, *states: str | int) -> None:
        self.states, self._places = states, None

    def __repr__(self) -> str:
        return f"Only({', '.join(map(repr, self.states))})"

    def bound(self, process: Diffusion, columns: Sequence[str] | None = None) -> Self:
        names = list(states_of(process))
        known = {name: i for i, name in enumerate(names)} | {i: i for i in range(len(names))}
        places = [known.get(each, -1) for each in self.states]
        if not places or -1 in places or len(set(places)) < len(places):
            raise ModelError(
                f"{self!r} must name some of the states {', '.join(names)}, each once."
            )
        return self.at(places)


class StateSpace(Composite):
    """A process, and what is seen of it. It is the model wherever `observed=` was given.

    Args:
        process: A model with values; or for `estimate` and `compare` a class.
        observed: Such as `Noisy(0.002)` or `Averaged()`.

    Example:
        >>> seen = jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Noisy(0.002))
        >>> round(float(jd.log_likelihood(seen, jd.Observations(rates))), 1)
        642.8
    """

    process: Any
    observed: Any

    def __init__(self, process: Diffusion | type[Diffusion], observed: Measurement) -> None:
        if not isinstance(observed, Measurement) and not (
            isinstance(observed, type) and issubclass(observed, Measurement)
        ):
            raise ModelError(
                f"observed must be a measurement, such as jaxdiff.Noisy(), not {observed!r:.60}."
            )
        if not isinstance(process, type):
            require_model(process, composite=True)
            if isinstance(process, Composite) and not has_several_states(process):
                raise ModelError(
                    f"{name_of(process)} has hidden parts already, so it takes no observed=."
                )
            if isinstance(observed, BuiltIn):
                observed = observed.bound(process)
        self.process, self.observed = process, observed

    def __getattr__(self, name: str) -> Any:
        """The fields of both parts, such as `kappa` and `noise`. Their methods stay their own."""
        for part in vars(self).values():
            is_module = isinstance(part, eqx.Module) and not name.startswith("_")
            if is_module and name in {field.name for field in dataclasses.fields(part)}:
                return getattr(part, name)
        raise AttributeError(f"'StateSpace' object has no attribute {name!r}")

    def __repr__(self) -> str:
        return name_of(self) if isinstance(self.process, type) else super().__repr__()

    def drift(self, x: Any, t: Real) -> Any:
        """That of the process."""
        return self.process.drift(x, t)

    def diffusion(self, x: Any, t: Real) -> Any:
        """That of the process."""
        return self.process.diffusion(x, t)


@unused.register
def _unused_when_exact(observed: Averaged | Only) -> Unused:
    for name in "observe", "deviations":
        if replaces(observed, Direct, name):
            yield name, "It shows states exactly. Subclass jaxdiff.Measurement or jaxdiff.Noisy."
    if hasattr(observed, "noise"):
        yield "noise", "It shows states exactly. Subclass jaxdiff.Measurement or jaxdiff.Noisy."


@unused.register
def _unused(model: StateSpace) -> Unused:
    require_used(model.process)
    require_used(model.observed)
    for name in *PROCESS_METHODS, "domain", "states":
        if replaces(model, StateSpace, name):
            yield name, "Write it in the class of the process."
    for name in "observe", "deviations", "counts_first_date":
        if replaces(model, StateSpace, name):
            yield name, "Write it in a subclass of jaxdiff.Measurement."
