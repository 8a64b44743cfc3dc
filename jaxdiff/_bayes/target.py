"""The posterior density, in coordinates that are easy to sample."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiff._bayes.guide import Guide
from jaxdiff._bayes.priors import support
from jaxdiff._densities.density import Likelihood
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._numerics.interval import Interval
from jaxdiff._optimize.minimize import Objective

_POSITIVE = Interval(0, math.inf)


class Chart(eqx.Module):
    """From the sampler's coordinates to the parameters.

    In persistent data κ and θ form a curved ridge, which opens into a funnel as κ falls to 0. But
    κθ given κ is nearly Gaussian with a known mean and spread, so its standard score replaces θ.
    Softplus keeps both positive, without the steep wall that a logarithm makes of a Gaussian tail.
    """

    rough: Guide
    supports: tuple[Interval, ...] = eqx.field(static=True)
    ridge: tuple[int, int] | None = eqx.field(static=True)

    @classmethod
    def of(cls, rough: Guide, priors: Mapping[str, Any]) -> "Chart":
        supports = tuple(map(support, priors.values()))
        speed, level = int(np.argmax(rough.is_speed)), int(np.argmax(rough.is_level))
        found = np.any(rough.is_speed) and np.any(rough.is_level) and speed != level
        usable = supports[speed] == _POSITIVE and supports[level] in (_POSITIVE, Interval())
        # A tight prior on θ leaves no ridge, and would become a curved one in these coordinates.
        with contextlib.suppress(NotImplementedError):
            usable &= not list(priors.values())[level].variance < (rough.spread / 2) ** 2
        return cls(rough, supports, (speed, level) if found and usable else None)

    def __call__(self, position: Array) -> tuple[Array, Array]:
        """The parameters, and the logarithm of the Jacobian."""
        values = [each.from_line(u) for each, u in zip(self.supports, position, strict=True)]
        slopes = [each.stretch(u) for each, u in zip(self.supports, position, strict=True)]
        if self.ridge:
            (i, j), rough = self.ridge, self.rough
            unit = rough.error / rough.spread  # about κ's standard error
            kappa = values[i] = unit * jax.nn.softplus(position[i])
            slopes[i] = unit * jax.nn.sigmoid(position[i])
            mean = rough.trend + kappa * rough.centre
            if self.supports[j].bounded:
                shifted = position[j] + mean / rough.error
                values[j] = rough.error * jax.nn.softplus(shifted) / kappa
                slopes[j] = rough.error * jax.nn.sigmoid(shifted) / kappa
            else:  # for small κ, the prior on θ takes over
                precisions = (kappa / rough.error) ** 2, (3 * rough.spread) ** -2
                slopes[j] = (precisions[0] + precisions[1]) ** -0.5
                centre = (precisions[0] * mean / kappa + precisions[1] * rough.mean) * slopes[
                    j
                ] ** 2
                values[j] = centre + slopes[j] * position[j]
        return jnp.stack(values), jnp.sum(jnp.log(jnp.stack(slopes)))

    def near(self, vector: Array) -> Array:
        """A position that is close to these parameters, and inside every prior's support."""
        line = [
            each.to_line(each.sanitize(v)) for each, v in zip(self.supports, vector, strict=True)
        ]
        if self.ridge:
            line[self.ridge[0]] = vector[self.ridge[0]] * self.rough.spread / self.rough.error
            line[self.ridge[1]] = jnp.zeros(())
        return jnp.stack(line)


class Potential(Objective):
    """Minus the log-density of the posterior."""

    likelihood: Likelihood
    coordinates: Coordinates
    priors: list[Any]
    chart: Chart

    def __call__(self, position: Array) -> Array:
        vector, jacobian = self.chart(position)
        prior = sum(each.log_prob(v) for each, v in zip(self.priors, vector, strict=True))
        total = self.likelihood(self.coordinates.from_vector(vector)) + prior + jacobian
        return jnp.where(jnp.isfinite(total), -total, jnp.inf)
