"""A rough picture of the likelihood, which gives default priors and the sampler their scales."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx

from jaxdiff._bayes.bijector import Bijector
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Vector

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class PriorScales(eqx.Module):
    start: Vector

    @abc.abstractmethod
    def default_prior(self, index: int, bounds: Interval) -> "Distribution":
        """For one free parameter: proper, weak, and scaled to the data."""

    @abc.abstractmethod
    def bijector(self, priors: "Sequence[Distribution]") -> Bijector:
        """Coordinates in which the posterior is easy to sample."""
