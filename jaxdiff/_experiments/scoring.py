"""A forecast's interval, scores and risk, from its quantiles. So they hold for any law."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import numpy as np

from jaxdiff._runtime.errors import ModelError, require_choice

_SCORES = np.linspace(-5, 5, 501)  # normal ones, of the quantiles that stand for the whole law
_TAIL_NODES = 100


class Scoring(NamedTuple):
    """What is asked of each forecast."""

    level: float  # of its interval
    risk: float | None
    sign: int  # of the change that is a loss
    levels: np.ndarray  # of the interval's ends, of the whole law, of the risk, and beyond it
    weights: np.ndarray  # of each in its integral

    @classmethod
    def of(cls, level: float, risk: float | None, tail: str) -> Scoring:
        from scipy.stats import norm

        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        require_choice("tail", tail, "lower", "upper")
        sign, masses = 1 if tail == "upper" else -1, norm.pdf(_SCORES)
        levels = np.append([(1 - level) / 2, (1 + level) / 2], norm.cdf(_SCORES))
        weights = np.append([0, 0], masses / masses.sum())
        if risk is None:
            if tail != "lower":
                raise ModelError("tail is that of the value at risk, so give risk=0.99 too.")
            return cls(level, None, sign, levels, weights)
        if not (isinstance(risk, numbers.Real) and 0.5 < risk <= 0.999):
            raise ModelError(
                f"risk must lie above 0.5 and be at most 0.999, such as 0.99, not {risk!r}. "
                'For the risk of a rise, use tail="upper".'
            )
        nodes, masses = np.polynomial.legendre.leggauss(_TAIL_NODES)
        scores = np.interp(nodes, [-1, 1], [norm.ppf(risk), 6.5])
        masses = masses * norm.pdf(scores)
        levels = np.append(levels, norm.cdf(sign * np.append(norm.ppf(risk), scores)))
        return cls(level, risk, sign, levels, np.concatenate([weights, [0], masses / masses.sum()]))

    @property
    def columns(self) -> list[str]:
        risks = ["loss", "value_at_risk", "expected_shortfall"] if self.risk else []
        return ["mean", "lower", "upper", "log_score", "crps", *risks]

    def row(self, law: np.ndarray, start: np.ndarray, actual: np.ndarray) -> np.ndarray:
        """By (series, column), from each one's mean, quantiles and log-density."""
        quantiles, whole = law[:, 1:-1], slice(2, 2 + _SCORES.size)
        # The ranked probability score is twice the mean of the quantiles' pinball losses.
        misses = quantiles[:, whole] - actual[:, None]
        crps = 2 * (misses * ((misses > 0) - self.levels[whole])) @ self.weights[whole]
        found = [law[:, :3], law[:, -1], crps]
        if self.risk:
            losses = self.sign * (quantiles[:, whole.stop :] - start[:, None])
            shortfall = losses @ self.weights[whole.stop :]
            found += [self.sign * (actual - start), losses[:, 0], shortfall]
        return np.column_stack(found)
