"""Tests of fixed values, and profiles, around one fit's maximum."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
import pandas as pd

from jaxdiff._estimation.result import Status
from jaxdiff._filters.choice import choose_density, finer
from jaxdiff._fitting.covariances import effective_parameters, ratio_scale
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.refinement import fit_series, starts_of
from jaxdiff._inference.restricted import Profile, restricted_maximum, score_statistic
from jaxdiff._inference.significance import Test
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.networks import require_no_network
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._transitions.density import Density, likelihood_of
from jaxdiff._transitions.likelihood import Likelihood

_restricted_maximum, _score_statistic = compiled(restricted_maximum), compiled(score_statistic)


def checked_null(coordinates: Coordinates, null: Mapping[str, float]) -> dict[str, float]:
    bounds = dict(zip(coordinates.names, coordinates.bounds, strict=True))
    if not isinstance(null, Mapping) or not null:
        raise ModelError('The hypothesis must fix a parameter or more, as {"gamma": 0.5} does.')
    null = parameters.one_by_one(coordinates.template, null)
    for name, value in null.items():
        if name not in bounds:
            raise ModelError(f"{name!r} is no free parameter. Those are {', '.join(bounds)}.")
        if not bounds[name].lower < value < bounds[name].upper:
            raise ModelError(
                f"{name} = {value} is not inside {bounds[name]}. On a boundary these tests do not "
                "follow their chi-squared law. Give lr_test a fit of the model without it, for a "
                "p-value from the bootstrap."
            )
    return {name: float(value) for name, value in null.items()}


def wald(params: pd.Series, covariance: pd.DataFrame, null: dict[str, float]) -> Test:
    names = list(null)
    if covariance.loc[names, names].isna().to_numpy().any():
        raise ModelError(f"Wald's test needs an error for each of {', '.join(names)}. Use lr_test.")
    gap = (params[names] - pd.Series(null)).to_numpy()
    return Test.chi_squared(gap @ np.linalg.solve(covariance.loc[names, names], gap), len(null))


def scale_between(fit: Outcome, null: Outcome) -> float:
    """As `ratio_scale`. Against another model it is Takeuchi's count for each added parameter."""
    if not fit.is_quasi or (
        type(null.model) is type(fit.model) and set(null.names) < set(fit.names)
    ):
        return ratio_scale(fit, [name for name in fit.names if name not in null.names])
    mine, theirs = map(effective_parameters, (fit, null))
    added = (mine - theirs) / (len(fit.names) - len(null.names))
    return added if added > 0.1 else mine / len(fit.names)


class _Restricted(NamedTuple):
    llf: float  # NaN if there is no maximum, or none that the density can vouch for
    vector: np.ndarray
    resolved: bool
    likelihood: Likelihood  # the one that served, and the parameters that it was laid out for
    near: np.ndarray


@dataclasses.dataclass(frozen=True)
class Surface:
    """A fit's likelihood, around its maximum."""

    fit: Outcome
    density: Density

    @classmethod
    def of(cls, fit: Outcome) -> Self:
        require_no_network(fit.model)
        fit.require_estimate()
        if fit.problem.density is None:
            raise ModelError(
                f"This needs a fit by MLE(), not {fit.problem.method!r}. Use wald_test."
            )
        return cls(fit, fit.problem.density)

    @property
    def llf(self) -> float:
        return float(self.fit.estimate.llf)

    def under(self, density: Density) -> "Surface":
        """That of the same model by another density: only like can be tested against like."""
        if eqx.tree_equal(density, self.density):
            return self
        problem = self.fit.problem.with_density(choose_density(self.fit.model, density))
        return Surface.of(
            fit_series(problem.from_start(self.fit.model), self.fit.series, density_is_open=False)
        )

    @functools.cached_property
    def _afresh(self) -> list[np.ndarray]:
        """The automatic start, if some estimate may lie where its logarithm has no slope left."""
        fit = self.fit
        ranges = [(each.lower, each.upper) for each in fit.coordinates.bounds]
        gaps = np.abs(np.array(ranges) - fit.params.to_numpy()[:, None]).min(axis=1)
        is_bounded = np.array([each.bounded for each in fit.coordinates.bounds])
        if not np.any(is_bounded & ~(fit.bse.to_numpy() < gaps)):
            return []
        values = parameters.values(starts_of(fit.data, fit.problem)[0])
        return [np.array([values[name] for name in fit.names])]

    def _restricted(self, null: dict[str, float], start: np.ndarray) -> _Restricted:
        ends = [self._climbed(null, each) for each in (start, *self._afresh)]
        return max(ends, key=lambda end: np.nan_to_num(end.llf, nan=-np.inf))

    def _climbed(self, null: dict[str, float], start: np.ndarray) -> _Restricted:
        """Far from the maximum, a table or grid may have to be laid out afresh, and then finer."""
        names, near = self.fit.names, self.fit.params.to_numpy()
        held = np.isin(names, list(null))
        start = np.array([null.get(name, value) for name, value in zip(names, start, strict=True)])
        densities = [self.density, self.density]
        while refined := finer(densities[-1]):
            densities.append(refined)
        for density in densities:
            likelihood = likelihood_of(self.fit.model, density, self.fit.data)
            found = _restricted_maximum(likelihood, self.fit.coordinates, near, held, start)
            if found.resolved or math.isnan(found.llf):
                return _Restricted(
                    float(found.llf), np.asarray(found.vector), True, likelihood, near
                )
            start = near = np.asarray(found.vector)
        return _Restricted(math.nan, start, False, likelihood, near)

    @one_job()
    def _walk(self, null: dict[str, float]) -> _Restricted:
        """A far hypothesis is reached in stages, each starting from the last."""
        origin, start = self.fit.params, self.fit.params.to_numpy()
        for share in 0.25, 0.5, 0.75, 1.0:
            stage = {k: origin[k] + share * (value - origin[k]) for k, value in null.items()}
            found = self._restricted(stage, start)
            start = found.vector
        if not found.resolved:
            raise ModelError(
                f"Under {null} there is no likelihood to test by. {Status.unresolved.remedy}"
            )
        if math.isnan(found.llf):
            raise ModelError(f"The likelihood has no maximum under {null}. Try fit(fixed=) on it.")
        return found

    def likelihood_ratio(self, null: dict[str, float]) -> Test:
        ratio = 2 * (self.llf - self._walk(null).llf)
        return Test.chi_squared(ratio / ratio_scale(self.fit, list(null)), len(null))

    def score(self, null: dict[str, float]) -> Test:
        at = self._walk(null)
        statistic = float(_score_statistic(at.likelihood, self.fit.coordinates, at.near, at.vector))
        if math.isnan(statistic):
            raise ModelError(f"The likelihood is not concave at {null}. Use lr_test.")
        return Test.chi_squared(statistic / ratio_scale(self.fit, list(null)), len(null))

    def _is_at_its_bound(self, index: int) -> bool:
        """As opposed to running off to infinity along with one that is."""
        pinned = self.fit.given_the_edge(self.fit.inverse_hessian)[0][index]
        bounds, value = self.fit.coordinates.bounds[index], self.fit.params.iloc[index]
        return bool(pinned and min(value - bounds.lower, bounds.upper - value) < 0.01)

    def profile(self, name: str) -> Profile:
        index = self.fit.names.index(name)
        estimate, error = float(self.fit.params[name]), float(self.fit.bse[name])
        bounds = self.fit.coordinates.bounds[index]
        variance = self.fit.inverse_hessian[index, index]
        if name in self.fit.vanished:  # the error only sets the first stride
            error = float(variance) ** 0.5
        elif math.isnan(error) and self._is_at_its_bound(index):
            # Towards a bound the log-likelihood is a line, whose slope the variance shows.
            gap = min(estimate - bounds.lower, bounds.upper - estimate)
            error = float(variance) / gap / 2
        scale = ratio_scale(self.fit, [name])
        visited, unresolved = {estimate: self.fit.params.to_numpy()}, []

        def deviance(value: float) -> float:
            nearest = min(visited, key=lambda known: abs(known - value))
            found = self._restricted({name: value}, visited[nearest])
            if not found.resolved:
                unresolved.append(value)
            elif not math.isnan(found.llf):
                visited[value] = found.vector
            return 2 * (self.llf - found.llf) / scale

        return Profile(deviance, estimate, error, (bounds.lower, bounds.upper), unresolved)
