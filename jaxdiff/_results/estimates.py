"""The numbers of a fit, and its summary."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._data.dataset import Dataset
from jaxdiff._densities.density import Density
from jaxdiff._densities.exact import Exact
from jaxdiff._errors import ModelError
from jaxdiff._estimators.accuracy import Step, better_density, next_step
from jaxdiff._estimators.conditions import condition_indices
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.estimator import Estimate, Estimator
from jaxdiff._estimators.gmm import GMM, condition_statistics
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.one_step import OneStep
from jaxdiff._estimators.status import Status
from jaxdiff._inference.result import Test
from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.structure import is_polynomial
from jaxdiff._results import cautions
from jaxdiff._results.checks import critical_value
from jaxdiff._results.summary import Summary
from jaxdiff._tracing.compiled import compiled

_next_step, _condition_statistics = compiled(next_step), compiled(condition_statistics)


class Extras(NamedTuple):
    """What the summary needs besides the estimate, from the same compiled program."""

    feller_ratio: Array
    reversion: Array  # the level and the half-life
    reversion_covariance: Array


def wald_table(values: pd.Series, errors: pd.Series, alpha: float = 0.05) -> pd.DataFrame:
    margin = critical_value(alpha) * errors
    return pd.DataFrame(
        {"estimate": values, "bse": errors, "lower": values - margin, "upper": values + margin}
    )


class Estimates:
    """The part of a `Fit` that needs no further estimation."""

    def __init__(self, problem: Problem, data: Dataset, result: Estimate, extras: Extras) -> None:
        self._problem, self._data, self._result, self._extras = problem, data, result, extras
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
        self._cautions = (
            cautions.feller(extras.feller_ratio, self.method)
            if self.converged
            else [cautions.failure(result, problem.coordinates.names)]
        )

    @property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.model, self._problem.coordinates.names)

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
    def _next_step(self) -> Step:
        if self._density is None or isinstance(self._density, Exact):
            return Step(Exact(), 0.0, 0.0, True)
        fitted = self._problem.coordinates, self._result, self._data.transitions()
        step = _next_step(better_density(self.model, self._density), *fitted)
        doubtful = self.converged and not step.resolved and step.move >= cautions.ACCURATE
        finer = step.density._refined() if doubtful else None
        return _next_step(finer, *fitted) if finer else step

    @property
    def accuracy(self) -> float:
        """The estimated distance to the exact likelihood's estimate, in standard errors.

        It is the largest over the parameters: 0 for an exact likelihood, and NaN for a fit that
        failed or that used no likelihood.
        """
        return float(self._next_step.move) if self.converged and self._density else math.nan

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
            self._problem.coordinates, self.model, self._data.transitions(), moments
        )
        index = pd.MultiIndex.from_arrays(
            list(condition_indices(moments)), names=["moment", "instrument"]
        )
        return pd.Series(values if self.converged else math.nan, index, name="t")

    def _require_estimate(self) -> None:
        if not self.converged:
            raise ModelError(f"This needs a fit that converged. {self._cautions[0]}")

    def _reversion(self) -> pd.DataFrame:
        linear = is_polynomial(self.model, 1)
        names = ["long-run mean", "half-life"] if linear else ["zero of drift", "half-life there"]
        errors = np.sqrt(np.abs(np.diag(self._extras.reversion_covariance)))
        table = wald_table(
            pd.Series(np.asarray(self._extras.reversion), names), pd.Series(errors, names)
        )
        return table.dropna()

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
        if j and j.df:
            notes.append(cautions.J_TEST)
        if self._extras.reversion_covariance[1, 1] > 0:  # the speed was estimated
            notes += cautions.short_span(float(self._extras.reversion[1]), self._data.span)
        table = pd.concat([wald_table(self.params, self.bse), self._reversion()])
        table.columns = pd.Index(["estimate", "std. error", "95% lower", "95% upper"])
        return Summary(title, facts, [table], notes)
