"""What is seen of a process."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model import parameters
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import Composite, Diffusion, explained, name_of, require_model
from jaxdiff._model.inheritance import (
    PROCESS_METHODS,
    Unused,
    has_method,
    replaces,
    require_used,
    unused,
)
from jaxdiff._model.initial import require_initial
from jaxdiff._model.parameters import Declaration, HasNoise, Layout
from jaxdiff._model.switching import Switching
from jaxdiff._model.vector import as_argument, states_of
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Numbers, Real, Scalar, State, Steps
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.pytrees import with_fields

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Reader = Callable[[State, Scalar], Float[Array, " series"]]
NOISE_FLOOR = 1e-5  # of a series' usual move, which lets a noise be zero


class Measurement(HasNoise):
    """What is seen of a process. Subclass it, and write either `observe` or `law`.

    `observe` is a function of the state, to which independent normal errors are added. Declare
    their standard deviation as the parameter `noise`, with `lower=0`: one for all series, or with
    `shape=` one for each. `law` is any distribution of the series given the state.

    Attributes:
        counts_first_date: Whether the likelihood includes the first date, or is given it. Unless
            you set it, it is included under `law` alone.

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

    def observe(self, process: Diffusion, x: Any, t: Real) -> Array:
        """The value of each series without its error, at the state `x` and the time `t`.

        Args:
            process: The model whose state is seen.
            x: The state.
            t: The time.
        """
        raise ModelError(f"{type(self).__name__} must write either observe or law.")

    def law(self, process: Diffusion, x: Any, t: Real) -> "Distribution | Sequence[Distribution]":
        """A NumPyro distribution over the series, or a list with one for each of them.

        Args:
            process: The model whose state is seen.
            x: The state.
            t: The time.
        """
        raise ModelError(f"{type(self).__name__} has no law of its own.")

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

    def in_regime(self, model: Any, index: Any) -> Self:
        """For one regime of the `StateSpace` that holds it."""
        return self


def writes_law(observed: Measurement | None) -> bool:
    return has_method(observed, "law") and replaces(observed, Measurement, "law")


def has_normal_errors(observed: Measurement | None) -> bool:
    """Or none at all."""
    return not (writes_law(observed) or (isinstance(observed, Noisy) and observed.heavy_tails))


def _observe(observed: Measurement, process: Diffusion, x: Array, t: Scalar) -> Array:
    with explained(observed, "observe", "a value for each series"):
        return jnp.ravel(jnp.asarray(held(observed, t).observe(held(process, t), x, t), float))


def deviations_at(observed: Measurement, process: Diffusion, t: Real) -> Array:
    return jnp.asarray(held(observed, t).deviations(held(process, t)))


def reader(observed: Measurement, process: Diffusion) -> Reader:
    """The series without their errors. It is not for a measurement that writes a `law`."""
    if isinstance(observed, BuiltIn):
        return observed.reader(process)
    return lambda x, t: _observe(observed, process, as_argument(process, x), t)


class OfCurve(BuiltIn):
    """Its series are the yields of the process."""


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
    is_direct = isinstance(observed, Direct) and not writes_law(observed)
    return is_direct and not replaces(observed, Direct, "observe")


def degrees_layout(measurement: Any) -> Layout:
    return Layout((), {(): Declaration(Interval(2), 8.0)} if measurement.heavy_tails else {})


def degrees(heavy_tails: bool, df: Real | None) -> tuple[bool, Array]:
    """The fields `heavy_tails` and `df`, from the arguments."""
    if not isinstance(heavy_tails, bool | np.bool_):
        raise ModelError(f"heavy_tails must be True or False, not {heavy_tails!r}. Or give df=.")
    return bool(heavy_tails) or df is not None, as_float(8.0 if df is None else df)


def noise_layout(measurement: Any) -> Layout:
    return Layout.full(measurement._shape, Declaration(Interval(0), None))


class Noisy(Direct):
    """Each observation is the state plus an error.

    Args:
        noise: Its standard deviation, or one for each series. By default a fit estimates it.
        heavy_tails: Take Student's t of the same variance, in place of the normal law.
        df: The degrees of freedom of heavy tails, above 2. By default a fit estimates them.

    Example:
        >>> jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Noisy(0.002))
        Vasicek (noisy)(kappa=0.5, theta=0.05, sigma=0.02, noise=0.002)
    """

    _shape: tuple[int, ...] = eqx.field(static=True, repr=False)
    _given: tuple[str, ...] = eqx.field(static=True, repr=False)
    heavy_tails: bool = eqx.field(static=True)
    noise: Array = parameters.laid_out(noise_layout)
    df: Array = parameters.laid_out(degrees_layout)

    def __init__(
        self, noise: Numbers | None = None, heavy_tails: bool = False, *, df: Real | None = None
    ) -> None:
        self.noise, self._places = as_float(1.0 if noise is None else noise), None
        self.heavy_tails, self.df = degrees(heavy_tails, df)
        self._shape = ()
        self._given = ("noise",) * (noise is not None) + ("df",) * (df is not None)

    def __repr__(self) -> str:
        noise = [np.array2string(np.asarray(self.noise), separator=", ")] * ("noise" in self._given)
        return f"Noisy({', '.join(noise + ['heavy_tails=True'] * self.heavy_tails)})"

    def at(self, places: Sequence[int]) -> Self:
        is_given = "noise" in self._given
        if len(places) == 1 or (is_given and not self.noise.ndim):
            return super().at(places)
        noise = self.noise if is_given else as_float(np.ones(len(places)))
        return with_fields(super().at(places), noise=noise, _shape=(len(places),))

    def given(self) -> tuple[str, ...]:
        return self._given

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
        initial: `"stationary"` or `"diffuse"`, for the law from which the hidden states start. By
            default it is the stationary one for those that have any.

    Example:
        >>> seen = jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Noisy(0.002))
        >>> round(float(jd.log_likelihood(seen, jd.Observations(rates))), 1)
        642.8
    """

    process: Any
    observed: Any
    initial: str | None = eqx.field(static=True)
    _counts_first: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        process: Diffusion | type[Diffusion],
        observed: Measurement,
        initial: str | None = None,
    ) -> None:
        if not isinstance(observed, Measurement) and not (
            isinstance(observed, type) and issubclass(observed, Measurement)
        ):
            raise ModelError(
                f"observed must be a measurement, such as jaxdiff.Noisy(), not {observed!r:.60}."
            )
        if not isinstance(process, type):
            require_model(process, composite=True)
            if isinstance(process, StateSpace):
                raise ModelError(
                    f"{name_of(process)} has hidden parts already, so it takes no observed=."
                )
            if isinstance(observed, BuiltIn):
                plain = process.regime(0) if isinstance(process, Switching) else process
                observed = observed.bound(plain)
        require_initial(process, initial)
        self.process, self.observed, self.initial = process, observed, initial
        self._counts_first = False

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
def _unused_beside_law(observed: Measurement) -> Unused:
    ours = next(k for k in type(observed).__mro__ if k.__module__.startswith("jaxdiff."))
    for name in ("observe", "deviations") if writes_law(observed) else ():
        if replaces(observed, ours, name):
            yield name, "A measurement writes either observe or law. Give a helper another name."


@unused.register
def _unused_when_exact(observed: Averaged | Only) -> Unused:
    for name in "observe", "deviations", "law":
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
    for name in "observe", "deviations", "law", "counts_first_date":
        if replaces(model, StateSpace, name):
            yield name, "Write it in a subclass of jaxdiff.Measurement."


def counts_first(model: Diffusion) -> bool:
    """Whether it was asked to, whatever its measurement does."""
    return isinstance(model, StateSpace) and model._counts_first


def counting_first(model: StateSpace) -> StateSpace:
    return with_fields(model, _counts_first=True)
