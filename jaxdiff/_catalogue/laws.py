"""Built-in measurements whose law is not that of an error."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Direct, degrees, degrees_layout
from jaxdiff._runtime.shapes import Real

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Counts(Direct):
    """Each value is a Poisson count, with the mean exp(state).

    Example:
        >>> seen = jd.StateSpace(jd.Vasicek(0.5, 1.0, 0.4), jd.Counts())
        >>> round(float(jd.log_likelihood(seen, jd.Observations([2, 5, 3, 0], dt=1.0))), 1)
        -8.3
    """

    def __init__(self) -> None:
        self._places = None

    def __repr__(self) -> str:
        return "Counts()"

    def law(self, process: Diffusion, x: Any, t: Real) -> Distribution:
        from numpyro.distributions import Poisson

        return Poisson(jnp.exp(self.observe(process, jnp.atleast_1d(x), t)), validate_args=False)


class Returns(Direct):
    """Each value is normal, with the mean 0 and the variance exp(state): stochastic volatility.

    Args:
        heavy_tails: Take Student's t of the same variance, in place of the normal law.
        df: The degrees of freedom of heavy tails, above 2. By default a fit estimates them.

    Example:
        >>> jd.StateSpace(jd.Vasicek(0.03, -0.9, 0.17), jd.Returns(df=6))
        Vasicek (returns)(kappa=0.03, theta=-0.9, sigma=0.17, df=6)
    """

    _given: tuple[str, ...] = eqx.field(static=True, repr=False)
    heavy_tails: bool = eqx.field(static=True)
    df: Array = parameters.laid_out(degrees_layout)

    def __init__(self, heavy_tails: bool = False, *, df: Real | None = None) -> None:
        self.heavy_tails, self.df = degrees(heavy_tails, df)
        self._places, self._given = None, ("df",) * (df is not None)

    def __repr__(self) -> str:
        return f"Returns({'heavy_tails=True' * self.heavy_tails})"

    def given(self) -> tuple[str, ...]:
        return self._given

    def law(self, process: Diffusion, x: Any, t: Real) -> Distribution:
        from numpyro.distributions import Normal, StudentT

        scale = jnp.exp(self.observe(process, jnp.atleast_1d(x), t) / 2)
        if not self.heavy_tails:
            return Normal(0.0, scale, validate_args=False)
        return StudentT(self.df, 0.0, scale * jnp.sqrt(1 - 2 / self.df), validate_args=False)
