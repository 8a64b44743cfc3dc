"""European options on a price."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.closed_forms import is_valid
from jaxdiff._model.diffusion import Diffusion, name_of, require_model
from jaxdiff._model.jumps import draw_jump, has_jumps, intensity_at
from jaxdiff._model.structure.traits import from_logs, to_logs, traits
from jaxdiff._model.system import lower
from jaxdiff._model.vector import ends_of, has_several_states
from jaxdiff._pricing import transform
from jaxdiff._pricing.monte_carlo import MonteCarlo, antithetic_mean
from jaxdiff._runtime.errors import ModelError, require_choice
from jaxdiff._runtime.shapes import Floats, Numbers, Rows, Scalar, State, Steps, Vector
from jaxdiff._runtime.tracing.compiled import jitted
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._simulation.schemes import after_jumps
from jaxdiff._simulation.vector_paths import substep
from jaxdiff._transitions.affine.fourier import Fourier
from jaxdiff._transitions.affine.log_price import growing, price_form

_BATCH = 256  # options at a time, which bounds the memory


def _process(model: Diffusion) -> Diffusion:
    require_model(model, composite=True)
    if (system := lower(model)).switches:
        raise ModelError(
            f"Options on a price cannot allow for regimes, which {name_of(model)} has. Price in "
            "one regime, or average the payoff over the paths of simulate()."
        )
    return system.dynamics


def _simulation(model: Diffusion, method: Fourier | MonteCarlo | None) -> MonteCarlo | None:
    """None stands for the transform."""
    if isinstance(method, MonteCarlo):
        return method
    if not (method is None or isinstance(method, Fourier)):
        raise ModelError(f"Price this option by Fourier() or MonteCarlo(), not {method!r:.60}.")
    if price_form(model):
        return None
    if method is None:
        return MonteCarlo()
    raise ModelError(
        f"Fourier() needs a positive price whose logarithm is affine, which {name_of(model)} has "
        "not. Leave the method out."
    )


def _final_prices(
    method: MonteCarlo, model: Diffusion, x0: State, expiry: Scalar, growth: Scalar
) -> Vector:
    """Their second half is antithetic to the first."""
    process, h, pairs = growing(model, growth), expiry / method.steps, method.paths // 2
    logs = traits(process).proportional

    def move(y: State, t: Scalar, z: State, key: Array) -> State:
        y = substep(process, y, t, h, z)
        if not has_jumps(model):
            return y
        x, t = from_logs(logs, y), t + h / 2
        expected = h * intensity_at(model, x, t)
        return to_logs(logs, after_jumps(key, x, expected, lambda k, x: draw_jump(model, k, x, t)))

    @jax.checkpoint
    def step(y: Array, i: Array) -> tuple[Array, None]:
        brownian, poisson = jax.random.split(jax.random.fold_in(jax.random.key(method.seed), i))
        z, keys = jax.random.normal(brownian, (pairs, x0.size)), jax.random.split(poisson, len(y))
        return jax.vmap(move, (0, None, 0, 0))(y, i * h, jnp.vstack([z, -z]), keys), None

    start = jnp.broadcast_to(to_logs(logs, x0), (2 * pairs, x0.size))
    return from_logs(logs, jax.lax.scan(step, start, jnp.arange(method.steps))[0])[:, 0]


def _mean_payoff(prices: Vector, strike: Scalar, forward: Scalar) -> Array:
    """Out of the money, with its standard error."""
    gains = jnp.where(strike < forward, -1, 1) * (prices - strike)
    return antithetic_mean(jnp.maximum(gains, 0.0))


@jitted
def _option(method: MonteCarlo | None, sign: int, model: Diffusion, *arguments: Floats) -> Floats:
    """The sign 0 asks for whichever side is out of the money."""
    is_one_law = arguments[0].ndim == has_several_states(model) and not any(
        arguments[i].ndim for i in (1, 3, 4)
    )

    def flat(model: Diffusion, x0: Rows, *terms: Steps) -> Array:
        x, (low, high) = x0.reshape(len(x0), -1), ends_of(model)
        expiry, strike, rate, dividend = (jnp.broadcast_to(v, len(x)) for v in terms)
        growth, wait = rate - dividend, jnp.where(expiry > 0, expiry, 1.0)
        forward = x[:, 0] * jnp.exp(growth * expiry)
        is_settled = (expiry == 0) | (strike <= low[0])
        if method is None:
            k = jnp.log(jnp.where(is_settled, forward, strike) / forward)
            is_put = k < 0
            each = jax.lax.map(
                lambda row: transform.alone(model, *row),
                (x, wait, k, jnp.maximum(sign * (1 - strike / forward), 0.0)),
                batch_size=min(len(x), _BATCH),
            )
            both = jnp.outer(forward * each, jnp.array([1.0, 0.0]))
        else:
            is_put, laws = strike < forward, (x, wait, growth)
            shared = [_final_prices(method, model, *(v[0] for v in laws))] if is_one_law else []

            def one(row: tuple[Array, ...]) -> Array:
                prices = shared[0] if shared else _final_prices(method, model, *row[2:])
                return _mean_payoff(prices, *row[:2])

            both = jax.lax.map(one, (strike, forward, *laws))
        is_inside = jnp.where(is_settled, strike < forward, is_put) == (sign > 0)
        parity = jnp.where(is_inside, sign * (forward - strike), 0.0)
        both = jnp.where(is_settled[:, None], 0.0, both).at[:, 0].add(parity)
        possible = jnp.all((x >= low[None]) & (x <= high[None]), axis=1) & (expiry >= 0)
        return jnp.where(
            (possible & is_valid(model))[:, None], both * jnp.exp(-rate * expiry)[:, None], jnp.nan
        )

    return broadcast(flat, model, *arguments, states=int(has_several_states(model)))


def option_price(
    model: Diffusion,
    x0: Numbers,
    *,
    expiry: Numbers,
    strike: Numbers,
    rate: Numbers,
    dividend: Numbers = 0.0,
    kind: str = "call",
    method: Fourier | MonteCarlo | None = None,
    standard_error: bool = False,
) -> Any:
    """The price of a European option on the model's first state.

    That state's drift is replaced so that the forward is a martingale, jumps included. The other
    states follow the model's `risk_neutral_drift` if it has one, and else its drift.

    Args:
        model: A model with values, such as `Heston(...)` or `Merton(...)`, without regimes.
        x0: The price now; or all the states, on the last axis.
        expiry: The time until the option can be exercised.
        strike: The price at which it buys or sells.
        rate: The continuous zero rate until the expiry.
        dividend: The continuous yield of dividends.
        kind: `"call"` or `"put"`.
        method: `Fourier()` or `MonteCarlo()`. By default the first if the log price is affine.
        standard_error: Return the Monte Carlo error too, which is 0 for the transform.

    Returns:
        The price, in the shape that the arguments broadcast to; with `standard_error`, a pair. It
        is NaN where the transform cannot give six digits.

    Example:
        >>> model = jd.Heston(0.05, 3.0, 0.04, 0.4, -0.6)
        >>> round(float(jd.option_price(model, [100, 0.04], expiry=1, strike=100, rate=0.02)), 4)
        8.666
    """
    require_choice("kind", kind, "call", "put")
    process, terms = _process(model), map(as_float, (x0, expiry, strike, rate, dividend))
    both = _option(_simulation(process, method), 1 if kind == "call" else -1, process, *terms)
    return (both[..., 0], both[..., 1]) if standard_error else both[..., 0]


@jitted
def _by_expiry(model: Diffusion, x0: Floats, strike: Floats, *terms: Floats) -> Floats:
    x = jnp.atleast_1d(x0)

    def row(strike: Vector, expiry: Scalar, rate: Scalar, dividend: Scalar) -> Vector:
        forward = x[0] * jnp.exp((rate - dividend) * expiry)
        prices = transform.together(model, x, expiry, jnp.log(strike / forward))
        return jnp.exp(-rate * expiry) * forward * prices

    return jax.vmap(row)(strike, *(jnp.broadcast_to(v, (len(strike), 1))[:, 0] for v in terms))


def out_of_the_money(
    model: Diffusion,
    x0: Numbers,
    expiry: Numbers,
    strike: Numbers,
    rate: Numbers,
    dividend: Numbers,
) -> Floats:
    """Today's prices of puts below the forward, and of calls from there on, from one state.

    Flat arrays are priced one by one, as by `option_price`. It is many times faster to give strikes
    of the shape (m, k), with the other terms of the shape (m, 1) or scalar: each row then shares
    its transform, on fewer nodes, and is NaN short of three digits (most have eight). Pad a row by
    repeating a strike.
    """
    process = _process(model)
    method = _simulation(process, None)
    x, wait, struck, *yields = map(as_float, (x0, expiry, strike, rate, dividend))
    is_by_row = struck.ndim == 2 and all(v.shape[1:] == (1,) or not v.ndim for v in (wait, *yields))
    if is_by_row and method is None:
        return _by_expiry(process, x, struck, wait, *yields)
    return _option(method, 0, process, x, wait, struck, *yields)[..., 0]
