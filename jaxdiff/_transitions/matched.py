"""Densities that match the conditional mean and variance."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxdiff._model.diffusion import Diffusion, domain
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Rows, Steps, Tails
from jaxdiff._transitions.density import Density, require_one_state
from jaxdiff._transitions.exact.autoregression import normal_log_density, normal_tails
from jaxdiff._transitions.local import NormalDensity
from jaxdiff._transitions.moments.conditional import mean_and_variance


class _Matched(Density):
    def check(self, model: Diffusion) -> None:
        """Jumps are welcome: the moments allow for them."""
        require_one_state(self, model)

    def _rows_at_once(self, model: Diffusion) -> int:
        return 64 if uses_time(model) else super()._rows_at_once(model)


class Gaussian(_Matched, NormalDensity):
    """Gaussian with the model's conditional mean and variance: a consistent quasi-likelihood.

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Gaussian())), 3)
        3.07
    """

    def _mean_and_variance(
        self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps
    ) -> tuple[Array, Array]:
        return mean_and_variance(model, x0, dt, t0)


class Lognormal(_Matched):
    """Lognormal with the model's conditional mean and variance (Fergusson and Platen, 2015).

    Example:
        >>> model = jd.CIR(0.5, 0.06, 0.15)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Lognormal())), 3)
        2.859
    """

    def check(self, model: Diffusion) -> None:
        super().check(model)
        if domain(model).lower < 0:
            raise ModelError(
                f"Lognormal() needs a positive process, which {type(model).__name__} is not. Use "
                "Gaussian()."
            )

    def _of_log(self, model: Diffusion, x0: Rows, dt: Steps, t0: Steps) -> tuple[Array, Array]:
        mean, variance = mean_and_variance(model, x0, dt, t0)
        spread = jnp.log1p(variance / mean**2)
        return jnp.log(mean) - spread / 2, spread

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return normal_log_density(jnp.log(x), *self._of_log(model, x0, dt, t0)) - jnp.log(x)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        return normal_tails(jnp.log(x), *self._of_log(model, x0, dt, t0))
