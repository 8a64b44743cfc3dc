"""The posterior density, in the sampler's coordinates."""

import jax.numpy as jnp
from numpyro.distributions import Distribution

from jaxdiff._bayes.bijector import Bijector
from jaxdiff._bayes.support import log_prior
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._numerics.optimize.minimize import Objective
from jaxdiff._runtime.shapes import Scalar, Vector
from jaxdiff._transitions.likelihood import Likelihood


class Potential(Objective):
    """Minus the log-density of the posterior."""

    likelihood: Likelihood
    coordinates: Coordinates
    priors: list[Distribution]
    bijector: Bijector

    def __call__(self, position: Vector) -> Scalar:
        vector, jacobian = self.bijector(position)
        prior = sum(log_prior(each, v) for each, v in zip(self.priors, vector, strict=True))
        total = self.likelihood.total(self.coordinates.from_vector(vector)) + prior + jacobian
        return jnp.where(jnp.isfinite(total), -total, jnp.inf)
