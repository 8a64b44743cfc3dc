"""Processes with several states, and the vector form in which any process can be read."""

import abc
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, TypeGuard, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.observations import NamesStates
from jaxdiff._data.series import Transitions
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import (
    Composite,
    Diffusion,
    coefficient,
    domain,
    drift,
    explained,
    physical_of,
    volatility,
)
from jaxdiff._model.inheritance import JUMP_METHODS, Unused, has_method, unused
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Flag, Floats, Real, Scalar, Square, State

LINE = (-math.inf, math.inf)
MAX_STATES = 16  # the programs are unrolled over the states, and their size grows as its cube


class VectorDiffusion(Composite, NamesStates):
    """The process dX = drift(X, t) dt + diffusion(X, t) dW, with d states and m independent shocks.

    Subclass it, and name the states and their ranges in order: `states = {"rate": (0, math.inf),
    ...}`. For prices and yields add `discount_rate(x, t)`, the short rate, and if you like
    `risk_neutral_drift(x, t)`.

    Example:
        >>> class Pair(jd.VectorDiffusion):
        ...     kappa: float = jd.parameter(lower=0)
        ...     states = {"rate": (-math.inf, math.inf), "target": (-math.inf, math.inf)}
        ...
        ...     def drift(self, x, t):
        ...         return self.kappa * jnp.array([x[1] - x[0], -x[1]])
        ...
        ...     def diffusion(self, x, t):
        ...         return 0.01 * jnp.eye(2)
        >>> Pair(0.5)
        Pair(kappa=0.5)
    """

    states: ClassVar[Mapping[str, tuple[float, float]]] = {}

    @abc.abstractmethod
    def drift(self, x: Any, t: Real) -> Array:
        """The expected change per unit of time, of the shape (d,).

        Args:
            x: The states at one time, of the shape (d,).
            t: The time.
        """

    @abc.abstractmethod
    def diffusion(self, x: Any, t: Real) -> Array:
        """How each shock moves each state, of the shape (d, m).

        Args:
            x: The states at one time, of the shape (d,).
            t: The time.
        """


@unused.register(VectorDiffusion)
def unused_with_several_states(model: VectorDiffusion, *, has_jumps: bool = False) -> Unused:
    if (count := len(states_of(model))) > MAX_STATES:
        raise ModelError(
            f"{type(model).__name__} has {count} states; the limit is {MAX_STATES}. Model a few "
            "factors, and let a jaxdiff.Measurement give the many series."
        )
    for name in JUMP_METHODS:
        if has_method(model, name) and not has_jumps:
            yield name, "Add jaxdiff.JumpDiffusion to the class's bases."
        elif has_method(model, name) and name in ("jump_moments", "jump_transform"):
            yield name, "With several states, jump_size alone gives the law of a jump."
    if isinstance(model.domain, tuple | list | Mapping) and model.domain != Diffusion.domain:
        yield "domain", "With several states, give each one's range in states."


def vector_class(name: str, base: type, fields: dict[str, Any], states: dict[str, Any]) -> Any:
    build: Any = type(Diffusion)
    extras = {"__annotations__": dict.fromkeys(fields, Array), "__module__": base.__module__}
    return build(name, (base,), fields | extras | {"states": states, "__doc__": base.__doc__})


def has_several_states(model: Diffusion) -> TypeGuard[VectorDiffusion]:
    return isinstance(model, VectorDiffusion)


def as_argument(model: Diffusion, x: State) -> Array:
    """A state as the model's own methods take it."""
    return x if has_several_states(model) else x[0]


def states_of(model: Diffusion) -> dict[str, Interval]:
    if not has_several_states(model):
        return {"state": domain(model)}
    try:
        found = {str(name): Interval(*map(float, ends)) for name, ends in model.states.items()}
    except (AttributeError, TypeError, ValueError):
        found = {}
    if not found or not all(each.lower < each.upper for each in found.values()):
        raise ModelError(
            f"{type(model).__name__}.states must give each state's range by its name, such as "
            f'{{"rate": (0, math.inf), "target": (-math.inf, math.inf)}}, not {model.states!r:.80}.'
        )
    return found


def _shaped(model: Diffusion, name: str, x: State, t: Real, axes: int) -> Array:
    shape = f"({x.size},)" if axes == 1 else f"({x.size}, m), a row for each state"
    with explained(model, name, f"an array of the shape {shape}"):
        value = jnp.asarray(getattr(held(model, t), name)(x, t), dtype=jnp.float64)
        if value.ndim != axes or len(value) != x.size:
            raise ValueError(f"its shape is {value.shape}.")
    return value


def drift_vector(model: Diffusion, x: State, t: Real) -> State:
    if has_several_states(model):
        return _shaped(model, "drift", x, t, 1)
    return drift(model, x[0], t)[None]


def loadings(model: Diffusion, x: State, t: Real) -> Float[Array, "states shocks"]:
    if has_several_states(model):
        return _shaped(model, "diffusion", x, t, 2)
    return volatility(model, x[0], t)[None, None]


def covariance_rate(model: Diffusion, x: State, t: Real) -> Square:
    root = loadings(model, x, t)
    return jnp.sum(root[:, None] * root[None], axis=-1)


def is_defined(model: Diffusion, x: State, t: Real) -> Flag:
    return jnp.isfinite(drift_vector(model, x, t).sum() + loadings(model, x, t).sum())


def has_short_rate(model: Diffusion) -> bool:
    if hasattr(model := physical_of(model), "discount_rate"):
        return has_method(model, "discount_rate")
    return not has_several_states(model)


def require_short_rate(model: Diffusion) -> None:
    if not has_short_rate(model := physical_of(model)):
        raise ModelError(
            f"{type(model).__name__} does not say what its short rate is. "
            "Write discount_rate(x, t)."
        )


def short_rate(model: Diffusion, x: State, t: Real) -> Scalar:
    """A single state is the short rate itself, unless the model has a `discount_rate`."""
    require_short_rate(model)
    if not hasattr(model := physical_of(model), "discount_rate"):
        return x[0]
    with explained(model, "discount_rate", "one number"):
        rate = cast(Any, held(model, t)).discount_rate(as_argument(model, x), t)
        return jnp.asarray(rate, jnp.float64).reshape(())


def short_rates(model: Diffusion, x: Floats, t: Real) -> Floats:
    """`short_rate` at an array of values of a single state."""
    model = physical_of(model)
    return coefficient(model, "discount_rate", x, t) if hasattr(model, "discount_rate") else x


def ends_of(model: Diffusion) -> np.ndarray:
    """The lower end of each state, and the upper one."""
    return np.array([(each.lower, each.upper) for each in states_of(model).values()]).T


def contains(model: Diffusion, x: Floats) -> Array:
    """Whether each point is a state. Several states lie on the last axis."""
    if not has_several_states(model):
        return domain(model).contains(x)
    lower, upper = (jnp.broadcast_to(end, x.shape) for end in ends_of(model))
    return jnp.all((x > lower) & (x < upper), axis=-1)


def sanitize(model: Diffusion, x: Floats) -> Floats:
    if not has_several_states(model):
        return domain(model).sanitize(x)
    return each_state(Interval.sanitize, states_of(model).values(), x)


def each_state(
    function: Callable[[Any, Floats], Floats], settings: Iterable[Any], x: Floats
) -> Floats:
    """`function(setting, values)` for each state, which is on the last axis."""
    return jnp.stack([function(each, x[..., i]) for i, each in enumerate(settings)], axis=-1)


def in_domain(model: Diffusion, data: Transitions) -> Flag:
    return jnp.all(contains(model, data.x0) & contains(model, data.x) & (data.dt > 0))
