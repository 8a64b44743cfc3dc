"""The scales of default priors for any model, from a rough estimate and its scores."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from numpyro import distributions
from numpyro.distributions import Distribution

from jaxdiff._bayes.bijector import Bijector
from jaxdiff._bayes.scalar_scales import scalar_scales
from jaxdiff._bayes.scales import PriorScales
from jaxdiff._bayes.support import support
from jaxdiff._bayes.weak import weak_prior
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.starts.automatic import automatic_starts
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.columns import as_states
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states
from jaxdiff._numerics.interval import Interval, Magnitude
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Matrix, Scalar
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import is_traced
from jaxdiff._transitions.density import likelihood_of


class RoughScales(PriorScales):
    """Around a rough estimate, with scales from its scores. A state's own scales may go before."""

    information: Matrix
    n: Scalar
    own: PriorScales | None = None

    def default_prior(self, index: int, bounds: Interval) -> Distribution:
        if self.own and index < self.own.start.size:
            return self.own.default_prior(index, bounds)
        if isinstance(bounds, Magnitude):
            return distributions.HalfNormal(10 * float(self.start[index]))
        if bounds == Interval(0):  # what data says of a scale or a speed it says of its logarithm
            return distributions.LogNormal(math.log(self.start[index]), 1.5)
        return weak_prior(float(self.start[index]), bounds, self.information, index, float(self.n))

    def bijector(self, priors: Sequence[Distribution]) -> Bijector:
        return self.own.bijector(priors) if self.own else Bijector(tuple(map(support, priors)))


@compiled
def _rough(coordinates: Coordinates, data: Data) -> tuple[RoughScales, Transitions | None]:
    start: Any = automatic_starts(coordinates, data)[0]
    position, moves = coordinates.position(start), None
    if lower(start).shows_all_states and not has_several_states(start.process):
        information, moves = jnp.eye(position.size), as_states(start, data)
    else:
        information = (
            likelihood_of(start, choose_density(start), data)
            .near(start)
            .score_products(coordinates.model, position)
        )
    return RoughScales(coordinates.vector(start), information, data.weight.sum()), moves


def prior_scales(coordinates: Coordinates, data: Data) -> PriorScales:
    if is_traced(data):
        raise ModelError(
            "Default priors need the data as numbers. Give a prior for each parameter."
        )
    if lower(coordinates.template).is_plain:
        return scalar_scales(coordinates, data)
    scales, moves = _rough(coordinates, data)
    inner = coordinates.within(process_of(coordinates.template))
    return (
        dataclasses.replace(scales, own=scalar_scales(inner, moves))
        if moves and inner.names
        else scales
    )
