"""Any payoff against any transition density."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._filters.choice import choose_density
from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.diffusion import Diffusion, domain, name_of
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Numbers
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.next_values import next_values


@jitted
def _law(density: Density, model: Diffusion, *arguments: Floats) -> tuple[Array, Array]:
    def flat(model: Diffusion, *columns: Floats) -> tuple[Array, Array]:
        def one(row: list[Array]) -> tuple[Array, Array]:
            x, masses = next_values(model, density, row[0], row[1], row[2], 1024, 2)
            possible = domain(model).contains(row[0]) & (row[1] > 0) & is_valid(model)
            # An expansion over too long a step is no law, and its mass shows it.
            return x, jnp.where(possible & (jnp.abs(masses.sum() - 1) < 0.05), masses, jnp.nan)

        return jax.lax.map(one, jnp.broadcast_arrays(*columns))

    return broadcast(flat, model, *arguments)


def expectation(
    model: Diffusion,
    payoff: Callable[[Array], Any],
    x0: Numbers,
    horizon: Numbers,
    *,
    t0: Numbers = 0.0,
    density: Density | None = None,
) -> Floats:
    """The expected payoff after a time: Aït-Sahalia (1999), equations 4 and 5.

    It is NaN if the density's mass is more than 5% from 1, as an expansion's is over a long
    horizon. Then use `FokkerPlanck()`.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        payoff: A JAX function from one state to one number.
        x0: The state now.
        horizon: The time until the payoff.
        t0: The time at the start, for a model that depends on time.
        density: The transition density, if not the model's default.

    Returns:
        The expected payoff, not discounted.

    Example:
        >>> round(float(jd.expectation(jd.CIR(0.5, 0.06, 0.15), lambda x: x > 0.08, 0.05, 2.0)), 2)
        0.21
    """
    if not lower(model).is_plain:
        raise ModelError(
            f"expectation needs one state that is seen exactly, which {name_of(model)} has not. "
            "Average the payoff over the last values of jaxdiff.simulate(..., paths=)."
        )
    x, masses = _law(choose_density(model, density), model, *map(as_float, (x0, horizon, t0)))
    try:
        values = jax.vmap(lambda v: jnp.asarray(payoff(v), float).reshape(()))(x.ravel())
    except TypeError as error:
        raise ModelError(
            f"The payoff must be a jax.numpy function of one number: {error}"
        ) from error
    return jnp.sum(masses * values.reshape(x.shape), axis=-1)
