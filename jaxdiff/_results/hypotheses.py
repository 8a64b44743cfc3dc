"""Tests of fixed values, and profiles, around one fit's maximum."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxdiff._densities.density import Density
from jaxdiff._errors import ModelError
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._inference.restricted import Profile, restricted_maximum, score_statistic
from jaxdiff._inference.result import Test
from jaxdiff._laws.transitions import Transitions
from jaxdiff._tracing.compiled import compiled

_restricted_maximum, _score_statistic = compiled(restricted_maximum), compiled(score_statistic)


def checked_null(coordinates: Coordinates, null: Mapping[str, float]) -> dict[str, float]:
    bounds = dict(zip(coordinates.names, coordinates.bounds, strict=True))
    if not isinstance(null, Mapping) or not null:
        raise ModelError('The hypothesis must fix a parameter or more, as {"gamma": 0.5} does.')
    for name, value in null.items():
        if name not in bounds:
            raise ModelError(f"{name!r} is no free parameter. Those are {', '.join(bounds)}.")
        if not bounds[name].contains(value):
            raise ModelError(
                f"{name} = {value} is not inside {bounds[name]}. On a boundary these tests do not "
                "follow their χ² law."
            )
    return {name: float(value) for name, value in null.items()}


def wald(params: pd.Series, covariance: pd.DataFrame, null: dict[str, float]) -> Test:
    names = list(null)
    gap = (params[names] - pd.Series(null)).to_numpy()
    return Test.chi_squared(gap @ np.linalg.solve(covariance.loc[names, names], gap), len(null))


@dataclasses.dataclass(frozen=True)
class Surface:
    """A likelihood, whose coordinates' template is its maximum."""

    density: Density
    coordinates: Coordinates
    transitions: Transitions
    params: pd.Series
    llf: float

    def restricted(
        self, null: dict[str, float], start: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        held = self.params.index.isin(list(null))
        start = np.where(
            held,
            pd.Series(null).reindex(self.params.index),
            self.params if start is None else start,
        )
        value, at = _restricted_maximum(
            self.density, self.coordinates, self.transitions, held, start
        )
        return float(value), np.asarray(at)

    def _walk(self, null: dict[str, float]) -> tuple[float, np.ndarray]:
        """A far hypothesis is reached in stages, each starting from the last."""
        origin, start = self.params[list(null)], self.params.to_numpy()
        for share in 0.25, 0.5, 0.75, 1.0:
            stage = origin + share * (pd.Series(null) - origin)
            value, start = self.restricted({str(k): v for k, v in stage.items()}, start)
        if math.isnan(value):
            raise ModelError(f"The likelihood has no maximum under {null}. Try fit(fixed=) on it.")
        return value, start

    def likelihood_ratio(self, null: dict[str, float]) -> Test:
        return Test.chi_squared(2 * (self.llf - self._walk(null)[0]), len(null))

    def score(self, null: dict[str, float]) -> Test:
        at = self._walk(null)[1]
        statistic = float(_score_statistic(self.density, self.coordinates, self.transitions, at))
        if math.isnan(statistic):
            raise ModelError(f"The likelihood is not concave at {null}. Use lr_test.")
        return Test.chi_squared(statistic, len(null))

    def profile(self, name: str, error: float) -> Profile:
        visited = {float(self.params[name]): self.params.to_numpy()}

        def deviance(value: float) -> float:
            nearest = min(visited, key=lambda known: abs(known - value))
            llf, at = self.restricted({name: value}, visited[nearest])
            if not math.isnan(llf):
                visited[value] = at
            return 2 * (self.llf - llf)

        bounds = self.coordinates.bounds[self.coordinates.names.index(name)]
        return Profile(deviance, float(self.params[name]), error, (bounds.lower, bounds.upper))
