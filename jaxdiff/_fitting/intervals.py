"""The intervals that a summary prints: Wald's where the likelihood bears them out, else its own."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._fitting.covariances import ratio_scale
from jaxdiff._fitting.outcome import Outcome, listed
from jaxdiff._inference.restricted import rough_profile
from jaxdiff._inference.significance import critical_value, wald_table, within
from jaxdiff._model.diffusion import domain
from jaxdiff._model.population import is_population
from jaxdiff._model.system import process_of
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job

_rough_profile = compiled(rough_profile, optimise_after=None)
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
    detours: Sequence[np.ndarray] = ()  # other starts, from which a search may end higher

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
        starts = [[self.ends[known] for known in nearest], *([v, v] for v in self.detours)]
        searches = (
            _rough_profile(
                self.likelihood,
                self.coordinates,
                self.covariance,
                self.held,
                np.asarray(self.index),
                np.asarray(self.value(distance)),
                np.stack(known),
                np.asarray(is_checked),
            )
            for known in starts
        )
        found = max(searches, key=lambda each: np.nan_to_num(each.llf, nan=-np.inf))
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


class _Profile(NamedTuple):
    ends: list[float]
    detour: np.ndarray | None  # a point far along it, if the estimate hugs a bound


def _profile(
    fit: Outcome, index: int, margin: float, detours: Sequence[np.ndarray] = ()
) -> _Profile | None:
    """None where Wald's interval stands."""
    sides = [_Side(fit, index, sign, detours) for sign in (-1, 1)]
    if all(side.bears_out(margin) for side in sides):
        return None
    ends = [side.end(margin) for side in sides]
    # A search in the logarithm cannot leave a bound, so the others' profiles would miss a ridge.
    tight, free = sorted(sides, key=lambda side: side.room)
    last = next(reversed(free.ends))
    is_ridge = tight.room < margin and 20 * margin < last < min(0.9999 * free.room, 1e6 * margin)
    return _Profile(ends, free.ends[last] if is_ridge else None)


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
    margins = _LEVEL * fit.bse.to_numpy()
    indices = np.flatnonzero(margins > 0).tolist() if fit.problem.density else []
    if is_population(model := fit.model):  # each subject's own would take a search apiece
        own = {label for name in model.separate for label in model.labels_of(name)}
        indices = [i for i in indices if fit.names[i] not in own]
    profiles = {i: _profile(fit, i, margins[i]) for i in indices}
    detours = {i: found.detour for i, found in profiles.items() if found}
    profiled, cautions = [], []
    for i, found in profiles.items():
        if others := [v for k, v in detours.items() if k != i and v is not None]:
            found = _profile(fit, i, margins[i], others)
        if found:
            table.loc[fit.names[i], ["lower", "upper"]] = found.ends
            profiled.append(fit.names[i])
            cautions += _open_ended(fit.names[i], table.iloc[i], margins[i])
    if profiled:
        cautions.append(Caution(Concern.profiled, _PROFILED.format(listed(profiled)), warns=False))
    return table, profiled, cautions


def _level_ends(fit: Outcome, *, is_linear: bool) -> list[float]:
    """Wald's, unless the speed is so vague that Fieller's test of a ratio rejects them."""
    values, slopes = fit.derived.value[:2], fit.derived.slopes[:2]
    slopes = slopes * np.array([[1], [-1 / values[1]]])  # of the level and of the speed's logarithm
    (level, shared), (_, speed) = slopes @ np.nan_to_num(fit.covariance) @ slopes.T
    shifts = _LEVEL * math.sqrt(level) * np.array([-1, 1])
    roots = np.abs(shifts) / np.sqrt(level - 2 * shared * shifts + speed * shifts**2)
    if not np.all((roots >= _BORNE_OUT[0]) & (roots <= _BORNE_OUT[1])):
        if not is_linear:  # the drift far from its zero is anyone's guess
            return [math.nan] * 2
        leading = _LEVEL**-2 - speed
        shifts = (
            np.sort(np.roots([leading, 2 * shared, -level])) if leading > 0 else shifts * np.inf
        )
    states = domain(process_of(fit.model))
    return np.clip(values[0] + shifts, states.lower, states.upper).tolist()


def in_step_with(
    fit: Outcome, derived: pd.DataFrame, table: pd.DataFrame, profiled: list[str]
) -> pd.DataFrame:
    """A multiple of a parameter, or of its inverse, takes its interval from that parameter's.

    Any other quantity has none if a parameter in it is far from normal. The rows of `derived` are
    the first of `fit.derived`.
    """
    derived, ends = derived.copy(), ["lower", "upper"]
    for place, (label, row) in enumerate(derived.iterrows()):
        name, slopes = str(label), np.asarray(fit.derived.slopes[place])
        is_level = name in ("long-run mean", "zero of drift")
        # What held parameters settle is left with the rounding of the others' slopes.
        size = abs(row["estimate"]) + is_level * np.nanmean(np.abs(fit.series.values))
        inside = table.index[table["bse"] * np.abs(slopes) > 1e-11 * size]
        powers = (table["estimate"] * slopes / row["estimate"])[inside]
        if inside.empty:
            derived.loc[name, ["bse", *ends]] = math.nan
        elif len(inside) == 1 and math.isclose(abs(powers.item()), 1, rel_tol=1e-6):
            shares = table.loc[inside[0], ends].to_numpy(float) / table["estimate"][inside[0]]
            with np.errstate(divide="ignore"):
                shares = 1 / np.maximum(shares, 0.0) if powers.item() < 0 else shares
            shares = shares if is_level else np.maximum(shares, 0.0)
            derived.loc[name, ends] = np.sort(row["estimate"] * shares)
        elif inside.isin(profiled).any():
            derived.loc[name, ends] = math.nan
        elif is_level:
            derived.loc[name, ends] = _level_ends(fit, is_linear=name == "long-run mean")
        else:  # a length of time, whose inverse is what is nearly normal
            shares = 1 + _LEVEL * row["bse"] / row["estimate"] * np.array([1, -1])
            with np.errstate(divide="ignore"):
                derived.loc[name, ends] = row["estimate"] / np.maximum(shares, 0.0)
    return derived
