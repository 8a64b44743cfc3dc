"""Diffusions with jumps."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import (
    Composite,
    Diffusion,
    coefficient,
    drift,
    explained,
    physical_of,
    unused_with_one_state,
    volatility,
)
from jaxdiff._model.inheritance import Unused, first_with, has_method, overrides, unused
from jaxdiff._model.jump_sizes import quadrature, vector_quadrature
from jaxdiff._model.vector import (
    VectorDiffusion,
    as_argument,
    covariance_rate,
    drift_vector,
    has_several_states,
    states_of,
    unused_with_several_states,
)
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Real, Rows, Scalar, Square, State, Steps

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class JumpDiffusion(Diffusion):
    """dX = drift dt + diffusion dW + J dN, where N counts jumps and J is their size.

    The drift is not compensated. A subclass may also give `jump_moments(x, t, order)`, which is
    E[J], ..., E[J^order], in place of the quadrature over `jump_size`. And it may give
    `jump_transform(u)`, which is E[exp(uJ)] for an array of complex u, for a law whose transform
    `Fourier` does not know. If the model is affine in log X, that J is the jump of log X.

    With several states, mix it with `VectorDiffusion`. `jump_size` is then a law of vectors, or a
    list of independent laws. `jump_states = ("price",)` names the states that jump, if not all do.

    Example:
        >>> from numpyro.distributions import Laplace
        >>> class Spiky(jd.Vasicek, jd.JumpDiffusion):
        ...     def jump_intensity(self, x, t):
        ...         return 2.0
        ...
        ...     def jump_size(self, x, t):
        ...         return Laplace(0.0, 0.01)
        >>> Spiky(0.5, 0.05, 0.01)
        Spiky(kappa=0.5, theta=0.05, sigma=0.01)
    """

    jump_states: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def jump_intensity(self, x: Any, t: Real) -> Real:
        """The expected number of jumps per unit of time.

        Args:
            x: The state before a jump.
            t: The time.
        """

    @abc.abstractmethod
    def jump_size(self, x: Any, t: Real) -> "Distribution":
        """A NumPyro distribution of what a jump adds to the state.

        Args:
            x: The state before a jump.
            t: The time.
        """


@unused.register
def _unused(model: JumpDiffusion | VectorDiffusion) -> Unused:
    if has_several_states(model):  # whichever of the two bases comes first
        if has_jumps(model):
            jumping_places(model)
        return unused_with_several_states(model, has_jumps=has_jumps(model))
    if isinstance(model, Composite):
        return unused.dispatch(next(filter(_is_composite_alone, type(model).__mro__)))(model)
    return unused_with_one_state(model, has_jumps=True)


def _is_composite_alone(kind: type) -> bool:
    return issubclass(kind, Composite) and not issubclass(kind, JumpDiffusion)


def has_jumps(model: Diffusion) -> TypeGuard[JumpDiffusion]:
    return isinstance(model, JumpDiffusion)


def has_vector_jumps(model: Diffusion) -> bool:
    return has_several_states(model) and has_jumps(model)


def own_method(model: Diffusion, name: str) -> Callable[..., Any] | None:
    """An optional method, unless a subclass has changed what it was written for."""
    model = physical_of(model)
    if not has_method(model, name):
        return None
    kind = type(model)
    stale = name not in vars(model) and overrides(kind, first_with(kind, name, Diffusion))
    return None if stale else getattr(model, name)


def jumping_places(model: Any) -> list[int]:
    """Those of the states that jump, in the order of `jump_size`."""
    names, given = list(states_of(model)), model.jump_states
    if not has_several_states(model):
        return [0]
    given = [given] if isinstance(given, str) else list(given) or names
    if not set(given) <= set(names) or len(set(given)) < len(given):
        raise ModelError(
            f"{type(model).__name__}.jump_states must name some of the states {', '.join(names)}, "
            f"each once, and not {given}."
        )
    return list(map(names.index, given))


def intensity_at(model: Any, x: State, t: Real) -> Scalar:
    with explained(model, "jump_intensity", "one number"):
        return jnp.asarray(held(model, t).jump_intensity(as_argument(model, x), t), float).reshape(
            ()
        )


def _onto_states(model: Any, sizes: Array) -> Array:
    places = jumping_places(model)
    if sizes.shape[-1] != len(places):
        raise TypeError(f"it gives {sizes.shape[-1]}, and jump_states may name fewer")
    return sizes @ np.eye(len(states_of(model)))[places]


def _expected_of_sizes(model: Diffusion) -> str:
    count = len(jumping_places(model))
    return f"a NumPyro distribution of {'one number' if count == 1 else f'{count} numbers'}"


def jump_points(model: Any, x: State, t: Real, count: int = 64) -> tuple[Array, Array]:
    """What a jump may add to the states, in rows, and the probability of each row."""
    with explained(model, "jump_size", _expected_of_sizes(model)):
        sizes, masses = vector_quadrature(held(model, t).jump_size(as_argument(model, x), t), count)
        return _onto_states(model, sizes), masses


def draw_jump(model: Any, key: PRNGKeyArray, x: State, t: Real) -> State:
    with explained(model, "jump_size", _expected_of_sizes(model)):
        law = held(model, t).jump_size(as_argument(model, x), t)
        laws = law if isinstance(law, list | tuple) else [law]
        keys = jax.random.split(key, len(laws))
        sizes = [jnp.ravel(each.sample(k)) for each, k in zip(laws, keys, strict=True)]
        return _onto_states(model, jnp.concatenate(sizes))


def jump_coefficients(model: JumpDiffusion, x: Any, t: Real) -> list[PyTree]:
    """Everything that defines the jumps at one state."""
    if has_several_states(model):
        return [intensity_at(model, x, t), jump_points(model, x, t)]
    sizes = (
        jump_moments_at(model, x, t, 4)
        if own_method(model, "jump_moments")
        else sizes_at(model, x, t)
    )
    return [coefficient(model, "jump_intensity", x, t), sizes]


def sizes_at(model: JumpDiffusion, x: Real, t: Real, count: int = 64) -> tuple[Array, Array]:
    """Jump sizes from one state, and their probabilities."""
    with explained(model, "jump_size", "a NumPyro distribution of one number"):
        return quadrature(held(model, t).jump_size(x, t), count)


def jump_moments_at(model: JumpDiffusion, x: Real, t: Real, order: int) -> list[Array]:
    given = own_method(held(model, t), "jump_moments")
    if given is None:
        sizes, weights = sizes_at(model, x, t)
        return [weights @ sizes**k for k in range(1, order + 1)]
    with explained(model, "jump_moments", "E[J], ..., E[J^order]"):
        moments = given(x, t, order)
        if not isinstance(moments, list | tuple) and jnp.ndim(moments) == 0:
            moments = [given(x, t, k) for k in range(1, order + 1)]  # it gives one at a time
    if len(moments) != order:
        raise ModelError(f"{type(model).__name__}.jump_moments must return {order} moments.")
    return [jnp.asarray(moment, float) for moment in moments]


def jump_rates(model: Diffusion, x: Scalar, t: Scalar, order: int) -> list[Array]:
    """The intensity times E[J], ..., E[J^order], at one state. They are 0 without jumps."""
    if not has_jumps(model):
        return [jnp.zeros(())] * order
    intensity = coefficient(model, "jump_intensity", x, t)
    return [intensity * moment for moment in jump_moments_at(model, x, t, order)]


def all_jump_rates(model: Diffusion, x: Rows, t: Steps, order: int) -> Float[Array, "order rows"]:
    """`jump_rates` for a row of states, with the order on the first axis."""
    rates = jax.vmap(lambda x, t: jump_rates(model, x, t, order))(*jnp.broadcast_arrays(x, t))
    return jnp.stack(rates)


def local_moments(model: Diffusion, x: Rows, t: Steps) -> Float[Array, "2 rows"]:
    """The mean and the variance of the change per unit of time, jumps included."""
    rates = jnp.stack([drift(model, x, t), volatility(model, x, t) ** 2])
    return rates + all_jump_rates(model, x, t, 2) if has_jumps(model) else rates


def rates_at(process: Diffusion, x: State, t: Real) -> tuple[State, Square]:
    """The mean and the covariance of the change per unit of time, jumps included."""
    if has_jumps(process) and not has_several_states(process):
        mean, variance = local_moments(process, x, jnp.asarray(t))
        return mean, variance[None]
    mean, covariance = drift_vector(process, x, t), covariance_rate(process, x, t)
    if not has_jumps(process):
        return mean, covariance
    sizes, masses = jump_points(process, x, t)
    weighted = intensity_at(process, x, t) * masses[:, None] * sizes
    return mean + weighted.sum(axis=0), covariance + weighted.T @ sizes


def proportional(log_size: "Distribution", x: Real) -> "Distribution":
    """The law of x(e^J − 1)."""
    from numpyro.distributions import TransformedDistribution, transforms

    steps = [transforms.ExpTransform(), transforms.AffineTransform(-x, x)]
    return TransformedDistribution(log_size, steps, validate_args=False)
