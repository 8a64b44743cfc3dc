"""Starting values for a panel of yields, by regressions on each date."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._catalogue.curves.curve import curve_of
from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._data.series import Panel, Transitions
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import ClosedForms, Values, closed_forms
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._runtime.shapes import Scalar, State, Vector

_TILTS = 7  # there can be a maximum for each way to share the rate's level among factors


def noise_start(model: Any, sizes: Array) -> dict[str, Any]:
    if (noise := getattr(model.observed, "noise", None)) is None:
        return {}
    return parameters.one_by_one(model, {"noise": sizes if jnp.ndim(noise) else sizes.mean()})


def _square_roots(model: Any, factors: Transitions, tilt: Scalar, *, has_prices: bool) -> Values:
    """For a sum of square-root factors: values that keep this model's curve, and suit their moves.

    A curve hardly changes if one factor and its level rise by as much as another's fall. So the
    factors are first shifted, to lie equally far above zero, and then the slowest gains `tilt`
    standard deviations of the quickest at its expense.
    """
    process, prices = model.process, model.observed.price_of_risk
    lowest = jnp.min(jnp.where(factors.weight[:, None] > 0, factors.x, jnp.inf), axis=0)
    averages = jax.vmap(factors.mean, 1)
    spreads = jnp.sqrt(averages((factors.x - averages(factors.x)[None]) ** 2))
    moved = tilt * spreads[-1]
    shift = (lowest.mean() - lowest).at[0].add(moved).at[-1].add(-moved)
    means = jnp.maximum(averages(factors.x) + shift, spreads / 4)
    sigma = jnp.sqrt(averages((factors.x - factors.x0) ** 2) / factors.mean(factors.dt) / means)
    theta = jnp.maximum(process.theta + shift, means / 10)
    if not has_prices:  # to estimate, so the curve settles the dynamics too
        return parameters.one_by_one(model, {"theta": theta, "sigma": sigma})
    kappa = process.kappa * theta / means  # κθ is the same under both measures
    values = {"kappa": kappa, "theta": means, "sigma": sigma}
    price = ((process.kappa - kappa) / sigma).reshape(jnp.shape(prices))
    return parameters.one_by_one(model, values | {"price_of_risk": price})


def _by_regression(coordinates: Coordinates, data: Panel, forms: ClosedForms) -> list[Diffusion]:
    """Factors by least squares on each date, for the shape of curve that fits best; then their
    dynamics. A second pass allows for the convexity that those imply."""
    shapes = {k: jnp.asarray(v) for k, v in forms.curve_shapes.items()}
    prices = parameters.labels(coordinates.template, "price_of_risk")
    neutral = dict.fromkeys(prices.keys() & set(coordinates.names), 0.0)

    def regressed(model: Any, shape: Values) -> tuple[Array, Array]:
        model = Coordinates(model, coordinates.names).with_values(shape | neutral)
        process, yields = unfloored(model.process)[0], model.observed
        curve = curve_of(
            yields.pricing(process), yields.schedule("zero" if yields.kind == "par" else None)
        )
        level, loadings = with_jacobian(curve, jnp.zeros(len(states_of(process))))

        distances = np.abs(np.subtract.outer(*[np.log(yields.maturities)] * 2))

        def one(values: Array, seen: Array) -> tuple[State, Array]:
            # A gap leans on the nearest maturity that is quoted, or a short curve's end runs wild.
            nearest = jnp.argmin(jnp.where(seen[None], distances, jnp.inf), axis=1)
            rows = jnp.where(seen, 1.0, 0.05)[:, None] * loadings
            products = rows.T @ loadings + 1e-8 * jnp.eye(rows.shape[1])
            factors = small.solve(products, rows.T @ (values[nearest] - level)[:, None])[0][:, 0]
            return factors, seen * (values - level - loadings @ factors)

        factors, errors = jax.vmap(one)(data.values, data.mask)
        return factors, jnp.sum(errors**2, axis=0) / data.mask.sum(axis=0)

    def improve(tilt: Scalar, vector: Vector, _: None) -> tuple[Vector, None]:
        model: Any = coordinates.from_vector(vector)
        factors, squares = jax.lax.map(lambda shape: regressed(model, shape), shapes)
        best = jnp.nanargmin(squares.sum(axis=1))
        moves = data.moves()._replace(x0=factors[best, :-1], x=factors[best, 1:])
        is_known = data.mask.sum(axis=1) >= factors.shape[2]
        moves = moves._replace(weight=moves.weight * is_known[1:] * is_known[:-1])
        values: Values = {k: v[best] for k, v in shapes.items()}
        if forms.start:
            values |= forms.start(model.process, moves, {})
        else:
            values |= _square_roots(
                coordinates.with_values(values), moves, tilt, has_prices=bool(neutral)
            )
        sizes = jnp.sqrt(squares[best] + squares[best].mean() / 2 + (data.scales() / 50) ** 2)
        return coordinates.vector(coordinates.with_values(values | noise_start(model, sizes))), None

    volatilities = parameters.labels(coordinates.template, "sigma", "root")
    calm = {k: 1e-3 * parameters.values(coordinates.template)[k] for k in volatilities}
    first = coordinates.vector(coordinates.with_values(calm))
    is_single = len(states_of(process_of(coordinates.template))) == 1
    vectors = jax.lax.map(
        lambda tilt: jax.lax.scan(functools.partial(improve, tilt), first, length=2)[0],
        jnp.arange(1.0 if forms.start or is_single else _TILTS),
    )
    return [coordinates.from_vector(vector) for vector in vectors]


def curve_starts(coordinates: Coordinates, data: Panel) -> list[Diffusion]:
    """None unless the series are yields, and the model says which shapes of curve to try."""
    process = unfloored(process_of(coordinates.template))[0]
    forms = closed_forms(process)
    is_curve = lower(coordinates.template).is_curve
    # A subclass that adds a risk-neutral drift takes the curve's shape from that instead.
    is_known = forms.curve_shapes and (forms.start or not hasattr(process, "risk_neutral_drift"))
    return _by_regression(coordinates, data, forms) if is_curve and is_known else []
