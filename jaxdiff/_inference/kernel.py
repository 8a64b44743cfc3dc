"""Local linear estimates of a drift and a diffusion."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff._data.dataset import SeriesLike, dataset
from jaxdiff._data.inputs import as_numbers
from jaxdiff._inference.significance import critical_value
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Numbers

_NARROWEST = 1 / 200  # of the data's range, which bounds the number of bins
_FEWEST = 3.0  # observations near a state, by their weights
_PLENTY = 200  # of them: with fewer, heavy tails could pass for a bias
_MOST_POINTS = 10_000


class _Bins(NamedTuple):
    """Each value is shared between the two nodes of an even grid that lie around it."""

    left: np.ndarray
    share: np.ndarray  # of the right one
    nodes: int

    @classmethod
    def of(cls, x: np.ndarray, grid: np.ndarray) -> "_Bins":
        left = np.minimum((places := x / grid[1]).astype(int), grid.size - 2)
        return cls(left, places - left, grid.size)

    def sum(self, values: np.ndarray) -> np.ndarray:
        whole, right = (
            np.bincount(self.left, v, self.nodes) for v in (values, self.share * values)
        )
        return whole - right + np.roll(right, 1)

    def read(self, at_nodes: np.ndarray) -> np.ndarray:
        return at_nodes[self.left] + self.share * np.diff(at_nodes)[self.left]


class Regression(NamedTuple):
    """Of a rate of change on the state at the start of each step."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_moves(cls, values: np.ndarray, dt: Any, power: int) -> "Regression":
        """Stanton's (1997) second order: the rates over one step and two, extrapolated to none."""
        steps = np.broadcast_to(dt, values.size - 1)
        y, ends = np.diff(values) ** power / steps, np.arange(2, values.size + 1)
        times = np.append(0, np.cumsum(steps))
        if np.ndim(dt):  # over a much shorter second step, the extrapolation would be all noise
            ends = np.maximum(np.searchsorted(times, times[1:] + 0.500001 * steps), ends)
        count = int(np.argmax(ends >= values.size))  # the last steps stand alone
        ends, first = ends[:count], steps[:count]
        both = times[ends] - times[:count]
        longer = (values[ends] - values[:count]) ** power / both
        y[:count] += first / (both - first) * (y[:count] - longer)
        # A short step says little about the drift, and as much as any about the variance.
        return cls(values[:-1], y, steps / steps.mean() if power == 1 else np.ones(y.size))

    def bandwidth(self) -> float:
        """Three quarters of the best one for a quartic (Fan and Gijbels 1996), so bias is small.

        It is at most Silverman's for as many independent values as these dependent ones are worth.
        """
        spread, count = self.x.std() or 1.0, self.x.size
        z = (self.x - self.x.mean()) / spread
        grid = np.linspace(z.min(), z.min() + (np.ptp(z) or 1.0), 400)
        bins, powers = _Bins.of(z - grid[0], grid - grid[0]), np.vander(grid, 5, increasing=True)
        masses, totals = bins.sum(self.weights), bins.sum(self.weights * self.y)
        quartic = np.linalg.lstsq(powers.T * masses @ powers, totals @ powers)[0]
        noise = max(np.sum(self.weights * self.y**2) - totals @ powers @ quartic, 0.0) / count
        inner = np.abs((np.cumsum(masses) - masses / 2) / count - 0.5) < 0.45
        bends = (inner * masses) @ (powers[:, :3] @ (quartic[2:] * [2, 6, 12])) ** 2
        span = inner.sum() * (grid[1] - grid[0])
        best = (noise * span / (2 * math.sqrt(math.pi) * bends + 1e-300)) ** 0.2
        change = min(np.sum(np.diff(z) ** 2) / (2 * count), 1.0)  # 1 less the autocorrelation
        widest = 1.06 * max(count * change / (2 - change), 10) ** -0.2
        return float(max(spread * min(0.75 * best, widest), _NARROWEST * np.ptp(self.x)))

    def at(
        self, states: np.ndarray, width: float, least: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their standard errors. Sums go by bins, so the cost is linear.

        Where a narrower kernel shows a clear bias, the width is halved, down to the `least`.
        """
        x, points = ((v - self.x.min()) / width for v in (self.x, states))
        grid = np.linspace(0, x.max() or 1.0, min(int(20 * x.max()), 1500) + 2)

        bins = _Bins.of(x, grid)
        masses, totals = bins.sum(self.weights), bins.sum(self.weights * self.y)

        def smoother(
            points: np.ndarray, zoom: float = 1.0
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The weight of a value in each bin, that of its distance, and the mass nearby."""
            gaps = zoom * grid - zoom * points[:, None]
            kernel = np.exp(-np.minimum(gaps**2, 1400) / 2)  # exp is slow to underflow
            tilted = kernel * gaps
            s0, s1, s2 = ((v @ masses)[:, None] for v in (kernel, tilted, tilted * gaps))
            scaled = kernel / np.maximum(s0 * s2 - s1**2, 1e-12)
            return scaled * (s2 - s1 * gaps), scaled * s1, s0[:, 0]

        coarse = np.linspace(0, grid[-1], grid.size // 3 + 2)
        fitted = np.interp(grid, coarse, smoother(coarse)[0] @ totals)
        errors = self.weights * (self.y - bins.read(fitted))
        rows, tilts, nearby = smoother(np.clip(points, -40, grid[-1] + 40))
        # Neighbours share a step. Two normal kernels multiply to one at their midpoint.
        halves, middles = np.diff(x) / 2, _Bins.of((x[1:] + x[:-1]) / 2, grid)
        pairs = 2 * errors[1:] * errors[:-1] * np.exp(-(halves**2))
        squares = bins.sum(errors**2)
        variance = rows**2 @ (squares + middles.sum(pairs))
        variance -= tilts**2 @ middles.sum(pairs * halves**2)
        is_known = (nearby >= _FEWEST) & (points >= 0) & (points <= x.max())
        spread = np.sqrt(np.where(is_known & (variance > 0), variance, np.nan))
        found = np.where(is_known, rows @ totals, np.nan)
        if width / 2 >= least:
            rows, _, nearby = smoother(np.clip(points, 0, grid[-1]), 4.0)
            is_biased = (nearby > _PLENTY) & ((found - rows @ totals) ** 2 > 9 * rows**2 @ squares)
            if is_biased.any():
                found[is_biased], spread[is_biased] = self.at(states[is_biased], width / 2, least)
        return found, spread


def kernel_estimate(
    data: SeriesLike,
    at: Numbers | None = None,
    *,
    bandwidth: float | None = None,
    dt: Numbers | None = None,
) -> pd.DataFrame:
    """The drift and the diffusion as functions of the state, with no model.

    They are local linear regressions with a normal kernel, corrected for the length of a step. A
    drift that bends at its ends is no sign of a nonlinear one: ask `Fit.kernel_test`.

    Args:
        data: A series, as `fit` takes it.
        at: The states. By default 100, evenly from the data's 1% quantile to its 99% one.
        bandwidth: The kernel's standard deviation, in the data's unit. By default each function has
            its own, which `attrs["bandwidth"]` gives. That narrows where it shows a clear bias.
        dt: The time between observations, if not what the dates say.

    Returns:
        By state, `drift` and `diffusion`, each with the `_lower` and `_upper` end of a pointwise
        95% band. They are NaN where there is no data.

    Example:
        >>> list(jd.kernel_estimate(rates, at=[0.05]))[:3]
        ['drift', 'drift_lower', 'drift_upper']
    """
    series = dataset(data, dt)
    values, widths = np.asarray(series.values), {}
    columns: dict[str, np.ndarray] = {}
    if at is None:
        low, high = np.quantile(values[:-1], [0.01, 0.99])
        at = np.linspace(low, high, 100)
    points = np.atleast_1d(as_numbers(at, "states"))
    if points.ndim != 1 or points.size > _MOST_POINTS:
        raise DataError(
            f"at must list at most {_MOST_POINTS:,} states, not the shape {points.shape}."
        )
    least = _NARROWEST * np.ptp(values[:-1])
    is_number = not (given := np.asarray(bandwidth)).ndim and given.dtype.kind in "iuf"
    if bandwidth is not None and not (is_number and least <= bandwidth < 1e6 * least):
        raise DataError(
            f"The bandwidth must be one number in the data's unit, from {least:.3g} to "
            f"{1e6 * least:.3g}, not {bandwidth}."
        )
    for power, name in enumerate(["drift", "diffusion"], 1):
        regression = Regression.of_moves(values, np.asarray(series.observations.dt), power)
        widths[name] = bandwidth or regression.bandwidth()
        estimate, error = regression.at(points, widths[name], math.inf if bandwidth else least)
        band = estimate + np.outer([0, -1, 1], critical_value(0.05) * error)
        band[0] = estimate
        if power == 2:
            band = np.sqrt(np.where(estimate > 0, np.maximum(band, 0), np.nan))
        columns |= dict(zip([name, f"{name}_lower", f"{name}_upper"], band, strict=True))
    table = pd.DataFrame(columns, pd.Index(points, name="state"))
    table.attrs["bandwidth"] = widths
    return table


def distances(values: np.ndarray, dt: Any, rates: np.ndarray) -> np.ndarray:
    """Of a model's drift and variance at each step from the kernel's, in mean squared errors.

    What is smoothed is the gap between them, so that smoothing biases both alike (Härdle and
    Mammen 1993).
    """
    points, found = np.quantile(values[:-1], np.linspace(0.025, 0.975, 20)), []
    for power, own in enumerate(rates, 1):
        moves = Regression.of_moves(values, dt, power)
        gaps = moves._replace(y=moves.y - own)
        ratios = np.divide(*gaps.at(points, gaps.bandwidth()))
        found.append(
            np.nansum(ratios**2) / np.isfinite(ratios).sum()
            if np.isfinite(ratios).any()
            else math.nan
        )
    return np.array(found)
