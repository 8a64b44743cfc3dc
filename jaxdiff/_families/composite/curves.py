"""Panels of yields."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._catalogue.curves.curve import curve_of
from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._data.dataset import Dataset
from jaxdiff._data.panel import Panel
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.problem import Problem
from jaxdiff._families.composite import figures as drawing
from jaxdiff._families.composite.hidden import HiddenFamily, noise_start
from jaxdiff._families.composite.search import with_free
from jaxdiff._families.family import PlotData
from jaxdiff._filters.kalman.start import typical_state
from jaxdiff._inference.delta import Derived
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import ClosedForms, Values, closed_forms
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import drift_vector, states_of
from jaxdiff._numerics import small
from jaxdiff._numerics.optimize.minimize import with_jacobian
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._report.page import Figure
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Scalar, State, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient

_TILTS = 7  # there can be a maximum for each way to share the rate's level among factors
_NO_MEMORY = (
    "A factor forgets its past within one step, so it acts as a further noise. Its speed and its "
    "volatility then only bend the curve, and say nothing of its dynamics or of term premia. A "
    "short sample invites that. Use a longer one, shorter steps or fewer factors."
)
_PREMIUM = (
    "A term premium rests on the speeds of mean reversion under the physical measure. The data "
    "tells little of them, and overstates them by about 4/span = {:.2g}, which puts too much of "
    "the curve's movement into the premium. Its standard error leaves that bias out."
)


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
        model = with_free(Coordinates(model, coordinates.names), shape | neutral)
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
                with_free(coordinates, values), moves, tilt, has_prices=bool(neutral)
            )
        sizes = jnp.sqrt(squares[best] + squares[best].mean() / 2 + (data.scales() / 50) ** 2)
        return coordinates.vector(with_free(coordinates, values | noise_start(model, sizes))), None

    volatilities = parameters.labels(coordinates.template, "sigma", "root")
    calm = {k: 1e-3 * parameters.values(coordinates.template)[k] for k in volatilities}
    first = coordinates.vector(with_free(coordinates, calm))
    is_single = len(states_of(process_of(coordinates.template))) == 1
    vectors = jax.lax.map(
        lambda tilt: jax.lax.scan(functools.partial(improve, tilt), first, length=2)[0],
        jnp.arange(1.0 if forms.start or is_single else _TILTS),
    )
    return [coordinates.from_vector(vector) for vector in vectors]


class CurveFamily(HiddenFamily):
    def starts(self, coordinates: Coordinates, data: Panel) -> list[Diffusion]:
        process = unfloored(process_of(coordinates.template))[0]
        forms = closed_forms(process)
        # A subclass that adds a risk-neutral drift takes the curve's shape from that instead.
        if not forms.curve_shapes or (hasattr(process, "risk_neutral_drift") and not forms.start):
            return super().starts(coordinates, data)
        return _by_regression(*stop_gradient((coordinates, data)), forms)

    def check_data(self, model: Any, series: Dataset) -> None:
        count, sizes = (
            model.observed.schedule().ends.size,
            np.abs(series.table[~np.isnan(series.table)]),
        )
        if count != series.table.shape[1]:
            raise DataError(
                f"There are {count} maturities, but the data has {series.table.shape[1]} series."
            )
        if np.median(sizes) > 0.3 or sizes.max() > 1:
            raise DataError(
                f"The yields reach {sizes.max():g}, so they look like percent. They must be "
                "decimals: read them with percent=True (--percent)."
            )

    def derived(self, model: Any, data: Panel) -> Array:
        """The quickest factor's speed, times the step."""
        model = stop_gradient(model)
        typical = typical_state(model, data, is_linear=True)
        slopes = jax.jacfwd(drift_vector, 1)(model.process, typical, data.times[0])
        return jnp.max(-jnp.diagonal(slopes))[None] * jnp.min(data.dt)

    def cautions(self, problem: Problem, derived: Derived, series: Dataset) -> list[Caution]:
        found = [Caution(Concern.short_span, _PREMIUM.format(4 / series.span), warns=False)]
        return found + [Caution(Concern.no_memory, _NO_MEMORY)] * bool(derived.value[0] > 5)

    def figures(
        self, series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
    ) -> list[Figure]:
        return drawing.curve_figures(series, fits, forecast)
