"""The result of `fit`."""

import functools
import math
import statistics

import jax
import numpy as np
import pandas as pd

from jaxdiff._data.dataset import Dataset
from jaxdiff._errors import ModelError
from jaxdiff._estimators.accuracy import better_density, distance
from jaxdiff._estimators.conditions import condition_indices
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.estimator import Estimate, Estimator
from jaxdiff._estimators.gmm import GMM, condition_statistics
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.one_step import OneStep
from jaxdiff._estimators.status import Status
from jaxdiff._inference.result import Test
from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._numerics.compiled import compiled
from jaxdiff._results import cautions
from jaxdiff._results.summary import Summary
from jaxdiff._transitions.density import Density
from jaxdiff._transitions.exact import Exact

_distance = compiled(distance)
_condition_statistics = compiled(condition_statistics)


class Fit:
    """A fitted model, in the language of statsmodels.

    Attributes:
        model: The model with its estimated and fixed values.
        method: The estimator, with the density that it used.
        status: Why the estimator stopped; `status.remedy` explains.
        converged: Whether the estimate is usable. If not, the standard errors are NaN.
        nobs: The number of transitions.
        llf: The log-likelihood, given the first observation; NaN if the estimator has none.
    """

    def __init__(self, problem: Problem, data: Dataset, result: Estimate, notes: list[str]) -> None:
        self._problem, self._data, self._result, self._cautions = problem, data, result, notes
        self._names = list(problem.coordinates.names)
        self.model: Diffusion = jax.tree.map(
            lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf,
            result.model,
        )
        self.method: Estimator = problem.method
        self.status = Status(int(result.status))
        self.converged = self.status is Status.converged
        self.nobs = data.nobs
        self.llf = float(result._criterion) if isinstance(self.method, MLE | OneStep) else math.nan

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r} by {self.method!r}: {self.status.name}>"

    @property
    def params(self) -> pd.Series:
        """The estimates. Fixed parameters are left out."""
        values = parameters.values(self._result.model)
        return pd.Series([float(values[name]) for name in self._names], self._names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self._result.covariance)), self._names)

    @property
    def _density(self) -> Density | None:
        return self.method.density if isinstance(self.method, MLE) else None

    @functools.cached_property
    def _next_step(self) -> tuple[float, float]:
        """What a better density changes: the estimate in standard errors, and the likelihood."""
        if self._density is None or isinstance(self._density, Exact):
            return 0.0, 0.0
        better = better_density(self.model, self._density)
        moved = _distance(better, self._problem.coordinates, self._result, self._data.sample())
        return float(moved[0]), float(moved[1])

    @property
    def accuracy(self) -> float:
        """The estimated distance to the exact likelihood's estimate, in standard errors.

        It is the largest over the parameters: 0 for an exact likelihood, and NaN for a fit that
        failed or that used no likelihood.
        """
        return self._next_step[0] if self.converged and self._density else math.nan

    @property
    def aic(self) -> float:
        return 2 * len(self._names) - 2 * self.llf

    @property
    def bic(self) -> float:
        return len(self._names) * math.log(self.nobs) - 2 * self.llf

    @property
    def j_test(self) -> Test | None:
        """Hansen's test of the overidentifying conditions; None unless the estimator is `GMM`."""
        if not isinstance(self.method, GMM):
            return None
        statistic = -float(self._result._criterion) if self.converged else math.nan
        return Test.chi_squared(statistic, self.method._count - len(self._names))

    @property
    def condition_t(self) -> pd.Series:
        """For `GMM`, each condition's t-statistic: which moment the model fails to match."""
        if not isinstance(self.method, GMM):
            raise ModelError(f"Only GMM has moment conditions, and this fit used {self.method!r}.")
        moments = self.method.moments
        values = _condition_statistics(
            self._problem.coordinates, self.model, self._data.sample(), moments
        )
        index = pd.MultiIndex.from_arrays(
            list(condition_indices(moments)), names=["moment", "instrument"]
        )
        return pd.Series(values if self.converged else math.nan, index, name="t")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(np.asarray(self._result.covariance), self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals with the coverage 1 − alpha."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
        margin = statistics.NormalDist().inv_cdf(1 - alpha / 2) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def summary(self) -> Summary:
        """The estimates, with what was fitted to what and anything that needs care."""
        title = f"{type(self.model).__name__} by {self.method!r}"
        facts = {"Data": self._data.describe(), "Status": self.status.name}
        values = parameters.values(self._result.model)
        if held := [f"{k} = {float(v):.6g}" for k, v in values.items() if k not in self._names]:
            facts["Fixed"] = ", ".join(held)
        if not self.converged:
            table = pd.DataFrame({"where the search ended": self.params})
            return Summary(f"{title}: NO VALID ESTIMATE", facts, [table], self._cautions)
        if not math.isnan(self.llf):
            facts["Log-likelihood"] = f"{self.llf:.4f} over {self.nobs} transitions"
            facts["AIC, BIC"] = f"{self.aic:.2f}, {self.bic:.2f}"
        if (j := self.j_test) and j.df:
            facts["J test"] = f"{j.statistic:.3f} on {j.df} degrees of freedom, p = {j.pvalue:.3g}"
        notes = list(self._cautions)
        if self._density and not isinstance(self._density, Exact):
            facts["Accuracy"] = f"{self.accuracy:.2g} standard errors from the exact estimate"
            if self.accuracy >= cautions.ACCURATE and not any("approximate" in n for n in notes):
                notes.append(cautions.inaccurate(self.accuracy, automatic=False))
        table = pd.DataFrame({"estimate": self.params, "std. error": self.bse})
        table[["95% lower", "95% upper"]] = self.conf_int()
        return Summary(title, facts, [table], notes)
