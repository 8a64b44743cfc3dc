"""The intervals that a summary prints: Wald's where the likelihood bears them out, else its own."""

import dataclasses
import math

import numpy as np
import pandas as pd

from jaxdiff._fitting.covariances import ratio_scale
from jaxdiff._fitting.outcome import Outcome, listed
from jaxdiff._inference.restricted import rough_profile
from jaxdiff._inference.significance import critical_value, wald_table, within
from jaxdiff._progress import waiting
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._tracing.compiled import compiled
from jaxdiff._tracing.fingerprint import one_job

_rough_profile = compiled(rough_profile, habit=None)
_LEVEL = critical_value(0.05)
_BORNE_OUT = critical_value(0.10), critical_value(0.02)  # Wald's end is one of such an interval
_PROFILED = (
    "The likelihood is far from a parabola in {}, so the interval is the profile likelihood's, and "
    "the standard error says little."
)
_OPEN = "{} is not determined by this sample: {}."


@dataclasses.dataclass
class _Side:
    """One parameter's profile on one side of its estimate, by the distance from that."""

    fit: Outcome
    index: int
    sign: int

    def __post_init__(self) -> None:
        fit, i = self.fit, self.index
        self.held, self.covariance = fit.given_the_edge(fit.inverse_hessian)
        self.estimate, self.scale = fit.params.to_numpy(), ratio_scale(fit, [fit.names[i]])
        bounds = fit.coordinates.bounds[i]
        self.bound = bounds.upper if self.sign > 0 else bounds.lower
        self.room = abs(self.bound - self.estimate[i])
        self.likelihood, self.coordinates = fit.problem.likelihood(fit.data), fit.coordinates
        # Each search starts in line with the two nearest ends. These two give the tangent.
        tangent = self.sign * self.covariance[i] / self.covariance[i, i]
        hair = 1e-7 * self.covariance[i, i] ** 0.5
        self.ends = {0.0: self.estimate, -hair: self.estimate - hair * tangent}

    def value(self, distance: float) -> float:
        return self.estimate[self.index] + self.sign * distance

    def root(self, distance: float, *, is_checked: bool = True) -> float:
        """The root of the deviance, which for a parabola is the distance in standard errors."""
        nearest = sorted(self.ends, key=lambda known: abs(known - distance))[:2]
        found = _rough_profile(
            self.likelihood,
            self.coordinates,
            self.covariance,
            self.held,
            np.asarray(self.index),
            np.asarray(self.value(distance)),
            np.stack([self.ends[known] for known in nearest]),
            np.asarray(is_checked),
        )
        if not np.isfinite(found.llf):  # the model is not valid there
            return math.inf
        self.ends[distance] = np.asarray(found.vector)
        return math.sqrt(max(2 * float(self.fit.estimate.llf - found.llf) / self.scale, 0))

    def bears_out(self, margin: float) -> bool:
        """Wald's end; or the bound, if that comes first."""
        root = self.root(min(margin, 0.98 * self.room), is_checked=False)
        return root <= _BORNE_OUT[1] and (margin > 0.98 * self.room or root >= _BORNE_OUT[0])

    def end(self, margin: float) -> float:
        """Of the profile interval, from Wald's margin as a first try."""
        distance, farthest = min(margin, 0.98 * self.room), min(0.9999 * self.room, 1e6 * margin)
        inner, outer, root = (0.0, 0.0), (math.inf, math.inf), self.root(distance)
        for _ in range(30):
            if abs(root - _LEVEL) < 0.01:
                break
            if root > _LEVEL:
                outer = distance, root
            elif distance >= farthest:
                return self.bound
            else:
                inner = distance, root
            if math.isinf(outer[0]):
                stretch = 8.0 if inner[0] > 4 * margin else min(1.2 * _LEVEL / (root + 1e-9), 8)
                distance = min(distance * stretch, (7 * self.room + distance) / 8, farthest)
            elif outer[0] - inner[0] < 2e-3 * outer[0]:
                break
            else:
                share = np.clip((_LEVEL - inner[1]) / (outer[1] - inner[1]), 0.15, 0.85)
                distance = inner[0] + share * (outer[0] - inner[0])
            root = self.root(distance)
        return self.value(distance)


def _open_ended(name: str, ends: pd.Series, margin: float) -> list[Caution]:
    lower, upper = ends["lower"], ends["upper"]
    if upper - lower < 20 * margin:
        return []
    span = {
        (True, True): f"any value from {lower:.2g} to {upper:.2g}",
        (True, False): f"any value above {lower:.2g}",
        (False, True): f"any value below {upper:.2g}",
        (False, False): "any value",
    }[math.isfinite(lower), math.isfinite(upper)]
    text = _OPEN.format(name, f"{span} fits about as well as the estimate")
    return [Caution(Concern.undetermined, text, warns=False)]


@waiting("checking the intervals")
@one_job()
def intervals(fit: Outcome) -> tuple[pd.DataFrame, list[str], list[Caution]]:
    """As `wald_table`; the parameters whose interval is not Wald's; and what to say of them."""
    table = within(wald_table(fit.params, fit.bse), fit.coordinates.bounds)
    profiled, cautions = [], []
    for index, name in enumerate(fit.names if fit.problem.density else []):
        if not (margin := _LEVEL * fit.bse[name]) > 0:
            continue
        sides = [_Side(fit, index, sign) for sign in (-1, 1)]
        if not all(side.bears_out(margin) for side in sides):
            table.loc[name, ["lower", "upper"]] = [side.end(margin) for side in sides]
            profiled.append(name)
            cautions += _open_ended(name, table.iloc[index], margin)
    if profiled:
        cautions.append(Caution(Concern.profiled, _PROFILED.format(listed(profiled)), warns=False))
    return table, profiled, cautions


def in_step_with(derived: pd.DataFrame, table: pd.DataFrame, profiled: list[str]) -> pd.DataFrame:
    """A multiple of a parameter, or of its inverse, takes its interval from that parameter's.

    Any other quantity has none if some parameter is far from normal.
    """
    if not profiled:
        return derived
    derived, ratios = derived.copy(), table["estimate"] / table["bse"]
    for label, row in derived[derived["bse"] > 0].iterrows():
        twins = table.index[np.isclose(abs(ratios), abs(row["estimate"] / row["bse"]), rtol=1e-6)]
        if twins.empty:
            derived.loc[str(label), ["lower", "upper"]] = math.nan
        elif twins[0] in profiled:
            twin = table.loc[twins[0]]
            power = -1.0 if str(label).startswith(("half-life", "mean stay")) else 1.0
            with np.errstate(divide="ignore"):
                shares = (twin[["lower", "upper"]].to_numpy(float) / twin["estimate"]) ** power
            derived.loc[str(label), ["lower", "upper"]] = np.sort(row["estimate"] * shares)
    return derived
