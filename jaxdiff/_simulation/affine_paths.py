"""Exact paths of an affine process whose jumps come at a constant rate.

Such a process is its diffusion, plus what is left of each jump at the end of its step. That
remnant does not depend on the state, so all are drawn in bulk.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxdiff._model.diffusion import POSITIVE, Diffusion, domain
from jaxdiff._model.jumps import JumpDiffusion, has_jumps
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Rows, Scalar, Steps
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form, diffusion_law
from jaxdiff._transitions.exact.autoregression import Autoregression


def has_exact_jumps(model: Diffusion) -> bool:
    form = affine_form(model) if has_jumps(model) else None
    return bool(
        form and not form.is_excited and (form.is_gaussian or domain(model) == Interval(*POSITIVE))
    )


def _remnant(process: AffineProcess, key: PRNGKeyArray, size: Scalar, age: Scalar) -> Scalar:
    law = diffusion_law(process, age)
    if isinstance(law, Autoregression):
        return law.slope * size
    # A square-root process with no inflow, as in `SquareRoot.path`. A fall only fades.
    first, second = jax.random.split(key)
    faded, (one, other) = size * jnp.exp(law.log_decay), jax.random.normal(first, (2,))
    left = 2 * law.rate * faded - 2 * jax.random.exponential(second)
    alive = ((one + jnp.sqrt(jnp.maximum(left, 1e-300))) ** 2 + other**2) / (2 * law.rate)
    return jnp.where(left > 0, alive, jnp.minimum(faded, 0.0))


def path(model: JumpDiffusion, key: PRNGKeyArray, x0: Scalar, dt: Steps, n: int) -> Rows:
    process, anywhere = AffineProcess.of(model), jnp.full((), domain(model).interior)
    is_log, intensity = process.form.logs[0], process.terms.intensity[0]
    # Too many jumps to draw, or a rate that is no number, must not loop for ever.
    is_feasible = (intensity >= 0) & jnp.all(intensity * dt < 1e5)

    def remnants(key: PRNGKeyArray, dt: Scalar) -> Scalar:
        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, wait, draw, fade = jax.random.split(state[0], 4)
            age = state[1] + jax.random.exponential(wait) / intensity
            size = jnp.reshape(model.jump_size(anywhere, 0.0).sample(draw), ())
            left = _remnant(
                process, fade, jnp.log1p(size) if is_log else size, jnp.minimum(age, dt)
            )
            return key, age, state[2] + jnp.where(age < dt, left, 0.0)

        zero = jnp.zeros(())
        return jax.lax.while_loop(
            lambda state: (state[1] < dt) & is_feasible, add, (key, zero, zero)
        )[2]

    brownian, poisson = jax.random.split(key)
    jumps = jax.vmap(remnants)(jax.random.split(poisson, n), jnp.broadcast_to(dt, n))
    values = diffusion_law(process, dt).path(brownian, jnp.log(x0) if is_log else x0, n, jumps)
    return jnp.where(is_feasible, jnp.exp(values) if is_log else values, jnp.nan)
