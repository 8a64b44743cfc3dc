"""Priors: checking a user's, and filling in the rest."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpyro.distributions import Distribution

from jaxdiff._bayes.scales import PriorScales
from jaxdiff._bayes.support import support
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.tracing.precision import is_traced


def _check(name: str, prior: Any, bounds: Interval) -> None:
    if not isinstance(prior, Distribution) or prior.shape() or prior.is_discrete:
        raise ModelError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number."
        )
    if is_traced(prior):
        return
    if support(prior).lower < bounds.lower or support(prior).upper > bounds.upper:
        raise ModelError(
            f"The prior of {name} has the support {support(prior)}, but {name} lies in {bounds}. "
            "Use one inside, such as a LogNormal, a Beta or a TruncatedNormal."
        )


def complete_priors(
    coordinates: Coordinates,
    scales: Callable[[], PriorScales],
    given: Mapping[str, Distribution],
    names: Sequence[str],
) -> dict[str, Distribution]:
    """A prior for each of `names`, which are among the coordinates."""
    bounds = dict(zip(coordinates.names, coordinates.bounds, strict=True))
    given = parameters.one_by_one(coordinates.template, given)
    for name, prior in given.items():
        if name not in names:
            raise ModelError(
                f"There is a prior for {name!r}, but the free parameters are {', '.join(names)}."
            )
        _check(name, prior, bounds[name])
    if len(given) == len(names):
        return {name: given[name] for name in names}
    rough = scales()
    return {
        name: given[name] if name in given else rough.default_prior(i, bounds[name])
        for i, name in enumerate(coordinates.names)
        if name in names
    }
