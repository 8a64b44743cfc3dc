"""The base of every model, and the only ways in which the library looks into one."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._model import parameters
from jaxdiff._model.covariates import held, require_values
from jaxdiff._model.inheritance import JUMP_METHODS, Unused, has_method, require_used, unused
from jaxdiff._numerics.interval import Interval, MovingInterval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Numbers, Real, Scalar

POSITIVE = (0.0, math.inf)


class Diffusion(eqx.Module):
    """The process dX = drift(X, t) dt + diffusion(X, t) dW.

    Subclass it, declare the parameters with `parameter`, and write both methods for one state
    and one time with `jax.numpy`. Set `domain = (lower, upper)` unless it is the whole line.
    An `initial_state()` may give the state at t = 0, as values or a NumPyro distribution.

    Example:
        >>> class Cubic(jd.Diffusion):
        ...     kappa: float = jd.parameter(lower=0)
        ...     sigma: float = jd.parameter(lower=0)
        ...
        ...     def drift(self, x, t):
        ...         return -self.kappa * x**3
        ...
        ...     def diffusion(self, x, t):
        ...         return self.sigma
        >>> Cubic(1.0, 0.5)
        Cubic(kappa=1, sigma=0.5)
    """

    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    @abc.abstractmethod
    def drift(self, x: Any, t: Real) -> Real:
        """The expected change per unit of time.

        Args:
            x: One state.
            t: The time.
        """

    @abc.abstractmethod
    def diffusion(self, x: Any, t: Real) -> Real:
        """The standard deviation of the change per square root of time.

        Args:
            x: One state.
            t: The time.
        """

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            concrete = isinstance(value, Array | np.ndarray) and not isinstance(
                value, jax.core.Tracer
            )
            return f"{float(value):.6g}" if concrete and value.ndim == 0 else repr(value)

        listed = [f"{k}={show(v)}" for k, v in parameters.values(self).items()]
        listed += [f"{k[-1]}=<{type(v).__name__}>" for k, v in parameters.networks(self).items()]
        return f"{name_of(self)}({', '.join(listed)})"


class Composite(Diffusion):
    """A model that is more than one state which is seen exactly."""


class Group(Composite):
    """Several models that differ only in their values, and so have the parts of a typical one."""

    typical: Any


def typical_of(model: Any) -> Any:
    return model.typical if isinstance(model, Group) else model


class Repriced(Diffusion):
    """A process with another drift, or without jumps. All else is that of the physical one."""

    physical: Any


def physical_of(model: Diffusion) -> Diffusion:
    return physical_of(model.physical) if isinstance(model, Repriced) else model


@unused.register(Diffusion)
def unused_with_one_state(model: Diffusion, *, has_jumps: bool = False) -> Unused:
    if isinstance(getattr(model, "states", None), Mapping):
        yield "states", "Subclass jaxdiff.VectorDiffusion, or give one state's range as domain."
    for name in () if has_jumps else JUMP_METHODS:
        if has_method(model, name):
            yield name, "Add jaxdiff.JumpDiffusion to the class's bases."


def name_of(model: Diffusion | type[Diffusion]) -> str:
    """For people: that of the class, or of the process and of how it is observed."""
    if isinstance(model := typical_of(model), Composite) and hasattr(model, "observed"):
        process, observed = (vars(model)[part] for part in ("process", "observed"))
        how = observed.__name__ if isinstance(observed, type) else type(observed).__name__
        return name_of(process) if how == "Only" else f"{name_of(process)} ({how.lower()})"
    return (model if isinstance(model, type) else type(model)).__name__


def require_model(model: Any, *, composite: bool = False) -> None:
    if isinstance(model, type) and issubclass(model, Diffusion):
        raise ModelError(
            f"This needs a model with values, such as {model.__name__}(...), not the class."
        )
    if not isinstance(model, Diffusion):
        raise ModelError(f"Expected a model, such as jaxdiff.CIR, but got {model!r:.60}.")
    if isinstance(model, Composite) and not composite:
        raise ModelError(
            f"This needs a model of one state that is seen exactly, which {name_of(model)} is not."
        )
    leaves, tree = jax.tree.flatten(model)
    fields = {field.name for field in dataclasses.fields(model)} & vars(model).keys()
    if fields - vars(jax.tree.unflatten(tree, leaves)).keys():
        raise ModelError(
            f"{type(model).__name__} has lost its fields, as cloudpickle does to a class from a "
            "script or a notebook. Define it in a module that the workers import, or inside the "
            "function that they run; study and bootstrap send it whole with executor=."
        )
    require_used(typical_of(model))


def domain(model: Diffusion) -> Interval:
    """The states of the process. For a `confined` one they are a `MovingInterval`."""
    declared: Any = model.domain
    if isinstance(declared, MovingInterval):
        return cast(Interval, declared)
    try:
        lower, upper = map(float, declared)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper:
        raise ModelError(
            f"{type(model).__name__}.domain must be a pair (lower, upper), such as "
            f"(0, math.inf), not {declared!r}."
        )
    return Interval(lower, upper)


@contextlib.contextmanager
def explained(model: object, name: str, expected: str) -> Iterator[None]:
    """Turn what goes wrong in a user's method into an error that points at it."""
    where = f"{type(model).__name__}.{name}"
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            f"JAX cannot trace {where}. Write it with jax.numpy: jnp.sqrt and jnp.exp in place of "
            "numpy's or math's, and jnp.where(x > 0, a, b) in place of if."
        ) from error
    except (TypeError, ValueError) as error:
        require_values(model)
        raise ModelError(f"{where} takes x and t and must return {expected}: {error}") from error


def _call(model: Diffusion, name: str, x: Floats, t: Floats) -> Scalar:
    with explained(model, name, "one number"):
        return jnp.asarray(getattr(held(model, t), name)(x, t), dtype=jnp.float64).reshape(())


def coefficient(model: Diffusion, name: str, x: Numbers, t: Any) -> Floats:
    """A method of the model on arrays, whether or not it was written to broadcast."""
    x, t = jnp.broadcast_arrays(jnp.asarray(x, jnp.float64), jnp.asarray(t, jnp.float64))
    if not x.ndim:
        return _call(model, name, x, t)
    flat = jax.vmap(lambda x, t: _call(model, name, x, t))(x.ravel(), t.ravel())
    return flat.reshape(x.shape)


def drift(model: Diffusion, x: Numbers, t: Any) -> Floats:
    return coefficient(model, "drift", x, t)


def volatility(model: Diffusion, x: Numbers, t: Any) -> Floats:
    """The size of the diffusion coefficient: its sign does not change the law."""
    return jnp.abs(coefficient(model, "diffusion", x, t))


def with_slope(function: Callable[[Floats], Floats], x: Floats) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def derivatives_of(f: Callable[[Array, Array], Array], x: Floats, t: Floats) -> tuple[Array, ...]:
    """f, its first two derivatives in x, and its derivative in t."""
    value, by_t = with_slope(lambda t: f(x, t), t)
    by_x, by_xx = with_slope(lambda x: with_slope(lambda x: f(x, t), x)[1], x)
    return value, by_x, by_xx, by_t


def unit_diffusion(model: Diffusion, line: Floats, half: Array, t: Floats) -> tuple[Array, Array]:
    """dy/dz and μ/σ − σₓ/2, at points `line` = centre + half·z of the unbounded coordinate."""
    states = domain(model)
    x = states.constrain(line)
    sigma, sigma_x = with_slope(lambda x: volatility(model, x, t), x)
    return half * states.stretch(line) / sigma, drift(model, x, t) / sigma - sigma_x / 2
