"""Built-in term-structure models."""

from __future__ import annotations

import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._catalogue.regression import linear_drift_start
from jaxdiff._catalogue.several_states import Linear, linear_fields, linear_start
from jaxdiff._data.series import Transitions
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import ClosedForms, Values, declare
from jaxdiff._model.diffusion import POSITIVE
from jaxdiff._model.parameters import parameter
from jaxdiff._model.recipes import with_recipe
from jaxdiff._model.vector import LINE, VectorDiffusion, vector_class
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import require_count
from jaxdiff._runtime.shapes import Flag, Real, Scalar, State
from jaxdiff._transitions.affine.linear import stationary_moments

_SPEEDS = 0.01, 0.06, 0.15, 0.35, 0.7, 1.2, 2.2  # the risk-neutral ones that a start tries


class AFNS(VectorDiffusion):
    """The arbitrage-free Nelson–Siegel model of Christensen, Diebold and Rudebusch (2011).

    Level, slope and curvature are independent Vasicek processes. The short rate is level + slope.

    Args:
        kappa: The three speeds of mean reversion.
        theta: The three levels.
        sigma: The three volatilities.
        decay: How fast the slope's effect on yields fades with their maturity.

    Example:
        >>> model = jd.AFNS([0.2, 0.4, 1.2], [0.06, -0.02, 0.0], [0.006, 0.01, 0.02], 0.6)
        >>> list(model.states)
        ['level', 'slope', 'curvature']
    """

    kappa: Array = parameter(lower=0, shape=3)
    theta: Array = parameter(shape=3)
    sigma: Array = parameter(lower=0, shape=3)
    decay: Real = parameter(lower=0)
    states: ClassVar[Any] = dict.fromkeys(["level", "slope", "curvature"], LINE)

    def drift(self, x: State, t: Real) -> Array:
        return self.kappa * (self.theta - x)

    def diffusion(self, x: State, t: Real) -> Array:
        return jnp.diag(self.sigma)

    def discount_rate(self, x: State, t: Real) -> Scalar:
        return x[0] + x[1]

    def risk_neutral_drift(self, x: State, t: Real) -> Array:
        return self.decay * jnp.array([0.0, x[2] - x[1], -x[2]])


def _independent_start(model: AFNS, factors: Transitions, fixed: Values) -> Values:
    each = jax.vmap(lambda i: linear_drift_start(factors.of_state(i), jnp.ones_like, Interval()))(
        jnp.arange(3)
    )
    means = jnp.sum(factors.weight[:, None] * factors.x0, axis=0) / factors.n
    slowest = 0.5 / (factors.n * factors.mean(factors.dt))
    return parameters.one_by_one(
        model, each | {"kappa": jnp.maximum(each["kappa"], slowest), "theta": means}
    )


declare(
    AFNS, ClosedForms(start=_independent_start, curve_shapes={"decay": np.geomspace(0.08, 3, 24)})
)


class G2(VectorDiffusion):
    """dx = −ax dt + σ dW₁ and dy = −by dt + η dW₂, correlated by ρ. The short rate is x + y.

    `anchored` to a curve, it is Brigo and Mercurio's G2++.

    Args:
        a: The first factor's speed of mean reversion.
        sigma: Its volatility.
        b: The second factor's speed.
        eta: Its volatility.
        rho: The correlation of the two shocks.

    Example:
        >>> list(jd.G2(0.5, 0.01, 0.05, 0.008, -0.7).states)
        ['x', 'y']
    """

    a: Real = parameter(lower=0)
    sigma: Real = parameter(lower=0)
    b: Real = parameter(lower=0)
    eta: Real = parameter(lower=0)
    rho: Real = parameter(lower=-1, upper=1)
    states: ClassVar[Any] = {"x": LINE, "y": LINE}

    def drift(self, x: State, t: Real) -> Array:
        return -jnp.array([self.a, self.b]) * x

    def diffusion(self, x: State, t: Real) -> Array:
        own = jnp.sqrt((1 - self.rho) * (1 + self.rho) + 1e-100)  # which keeps its slope at ±1
        return jnp.array([[self.sigma, 0.0], [self.rho * self.eta, own * self.eta]])

    def discount_rate(self, x: State, t: Real) -> Scalar:
        return x[0] + x[1]


def _horizons(size: int) -> np.ndarray:
    return np.append(0, np.geomspace(10, 10 / 5 ** min(size - 2, 1.5), size - 1)[::-1])


class _GaussianFactors(Linear):
    """The most general Gaussian term structure with real risk-neutral speeds.

    Its states are the short rate and its risk-neutral expectations at fixed horizons, such as 2
    and 10 years. That identifies it, as Joslin, Singleton and Zhu's (2011) portfolios do.
    """

    def discount_rate(self, x: State, t: Real) -> Scalar:
        return x[0]

    def risk_neutral_drift(self, x: State, t: Real) -> Array:
        # The expected rate's derivatives follow a companion matrix, also at repeated speeds.
        size, polynomial = x.size, jnp.ones(1)
        for speed in vars(self)["risk_neutral_speeds"]:
            polynomial = jnp.append(speed * polynomial, 0.0) + jnp.append(0.0, polynomial)
        flow = jnp.zeros((size + 1, size + 1)).at[: size - 1, 1:size].set(np.eye(size - 1))
        flow = flow.at[size - 1].set(jnp.append(-polynomial[:-1], vars(self)["push"]))
        rows = jax.vmap(lambda h: small.expm1(flow * h)[0])(_horizons(size)).at[:, 0].add(1.0)
        derivatives = small.solve(rows[:, :-1], (x - rows[:, -1])[:, None])[0]
        return rows @ (flow @ jnp.append(derivatives, 1.0))


def _joint_start(model: Any, factors: Transitions, fixed: Values) -> Values:
    start, size = linear_start(factors), factors.x.shape[1]
    means = jnp.sum(factors.weight[:, None] * factors.x0, axis=0) / factors.n
    span = factors.n * factors.mean(factors.dt)

    def is_stable(extra: Scalar) -> Flag:
        speed = start["speed"] + (extra - 0.5 / span) * jnp.eye(size)
        return stationary_moments(jnp.vstack([means, -speed.T]), jnp.eye(size)[None])[2]

    extras = jnp.append(0.0, 2.0 ** np.arange(9) / span)
    speed = start["speed"] + extras[jnp.argmax(jax.vmap(is_stable)(extras))] * jnp.eye(size)
    return parameters.one_by_one(model, start | {"speed": speed, "level": means})


@with_recipe
@functools.cache
def gaussian_factors(d: int) -> type[VectorDiffusion]:
    """Build the most general Gaussian term structure with `d` factors, in an identified form.

    The states are the short rate and its risk-neutral expectations at later horizons. They move as
    in `vector_ou`. Prices depend on `root`, the `risk_neutral_speeds` and one constant, `push`.

    Args:
        d: From 1 to 5.

    Returns:
        A model class, to fit with `observed=Yields()`.

    Example:
        >>> len(jd.gaussian_factors(3).states)
        3
    """
    size = require_count("d", d, 5)
    fields = linear_fields(size) | {
        "risk_neutral_speeds": parameter(shape=size),
        "push": parameter(start=0.0),
    }
    names = ["short_rate", *(f"in_{years:.2g}_years" for years in _horizons(size)[1:])]
    kind = vector_class("GaussianFactors", _GaussianFactors, fields, dict.fromkeys(names, LINE))
    speeds = np.array(list(itertools.combinations(_SPEEDS, size))).T
    shapes = {f"risk_neutral_speeds[{i}]": row for i, row in enumerate(speeds)} | {
        "push": 0.07 * speeds.prod(axis=0)
    }
    declare(
        kind,
        ClosedForms(start=_joint_start, curve_shapes=shapes, exchangeable=("risk_neutral_speeds",)),
    )
    return kind


class _CIRFactors(VectorDiffusion):
    """A short rate that is a sum of independent square-root factors."""

    def drift(self, x: State, t: Real) -> Array:
        return vars(self)["kappa"] * (vars(self)["theta"] - x)

    def diffusion(self, x: State, t: Real) -> Array:
        return jnp.diag(vars(self)["sigma"] * jnp.sqrt(x))

    def discount_rate(self, x: State, t: Real) -> Scalar:
        return jnp.sum(x)


@with_recipe
@functools.cache
def cir_factors(d: int) -> type[VectorDiffusion]:
    """Build a term structure whose short rate is the sum of `d` independent `CIR` factors.

    Args:
        d: From 1 to 5. Each of `kappa`, `theta` and `sigma` has that many values.

    Returns:
        A model class, to fit with `observed=Yields()`.

    Example:
        >>> list(jd.cir_factors(2).states)
        ['x0', 'x1']
    """
    size = require_count("d", d, 5)
    fields = {name: parameter(lower=0, shape=size) for name in ("kappa", "theta", "sigma")}
    kind = vector_class("CIRFactors", _CIRFactors, fields, {f"x{i}": POSITIVE for i in range(size)})
    # With no prices of risk, these are the risk-neutral speeds and levels. A curve shows little
    # more of the levels than their sum.
    grid = itertools.product(itertools.combinations(_SPEEDS, size), np.geomspace(0.01, 0.32, 11))
    rows = np.array([[*speeds, level, *[0.01] * (size - 1)] for speeds, level in grid])
    labels = [f"{name}[{i}]" for name in ("kappa", "theta") for i in range(size)]
    shapes = dict(zip(labels, rows.T, strict=True))
    declare(kind, ClosedForms(curve_shapes=shapes, exchangeable=(*fields, "price_of_risk")))
    return kind
