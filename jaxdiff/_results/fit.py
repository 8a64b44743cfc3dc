"""The result of `fit`, and the inference that follows from it."""

import concurrent.futures
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdiff._densities.functions import choose_density
from jaxdiff._errors import ModelError, require_choice, require_count, require_seed
from jaxdiff._inference import goodness
from jaxdiff._inference.delta import Quantity, delta_method
from jaxdiff._inference.information import outer_products
from jaxdiff._inference.result import Test
from jaxdiff._models import parameters
from jaxdiff._models.closed_forms import closed_forms
from jaxdiff._replication.chunks import Analysis
from jaxdiff._results import forecasts, hypotheses
from jaxdiff._results.bootstrap import Bootstrap, resample
from jaxdiff._results.checks import critical_value
from jaxdiff._results.estimates import Estimates, wald_table
from jaxdiff._results.planning import asymptotic_covariance
from jaxdiff._tracing.compiled import compiled

_outer_products, _transform = compiled(outer_products), compiled(goodness.transform)


class Fit(Estimates):
    """A fitted model, in the language of statsmodels.

    Attributes:
        model: The model with its estimated and fixed values.
        method: The estimator, with the density that it used.
        status: Why the estimator stopped; `status.remedy` explains.
        converged: Whether the estimate is usable. If not, the standard errors are NaN.
        nobs: The number of transitions.
        llf: The log-likelihood, given the first observation; NaN if the estimator has none.
    """

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates: by default the estimator's own, behind `bse`.

        Args:
            kind: `"hessian"`, the default for a likelihood; `"opg"`, from the scores' outer
                products; `"sandwich"`, which also holds for a wrong model and is the default of
                the other estimators; or `"expected"`, the asymptotic one at the estimates.
        """
        own = pd.DataFrame(np.asarray(self._result.covariance), self._names, self._names)
        if kind is not None:
            require_choice("kind", kind, "hessian", "opg", "sandwich", "expected")
        if kind in (None, "hessian" if np.isfinite(self.llf) else "sandwich") or not self.converged:
            return own
        if kind == "expected":
            step: Any = self._data.observations.dt
            return asymptotic_covariance(
                self.model, self.method, n=self.nobs, dt=step, fixed=self._fixed
            )
        if np.isnan(self.llf):
            raise ModelError(f'{self.method!r} has no likelihood. Use "sandwich" or "expected".')
        density = choose_density(self.model, self._density)
        meat = np.asarray(
            _outer_products(density, self._coordinates, self.model, self._data.transitions())
        )
        matrix = np.linalg.inv(meat) if kind == "opg" else own.to_numpy() @ meat @ own.to_numpy()
        return pd.DataFrame(matrix, self._names, self._names)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Intervals with the coverage 1 − alpha, by `"wald"` or `"profile"` likelihood.

        Profile intervals are the recommended ones. An end that the data does not close is the
        parameter's bound.
        """
        require_choice("method", method, "wald", "profile")
        if method == "wald":
            return wald_table(self.params, self.bse, alpha)[["lower", "upper"]]
        profiles = [self._surface().profile(name, self.bse[name]) for name in self._names]
        ends = [[p.end(side, critical_value(alpha) ** 2) for side in (-1, 1)] for p in profiles]
        return pd.DataFrame(ends, self._names, ["lower", "upper"])

    def _surface(self) -> hypotheses.Surface:
        self._require_estimate()
        if self._density is None:
            raise ModelError(f"This needs a fit by MLE(), not {self.method!r}. Use wald_test.")
        return hypotheses.Surface(
            self._density, self._coordinates, self._data.transitions(), self.params, self.llf
        )

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.Series:
        """The log-likelihood at each value of one parameter, with the others at their best."""
        hypotheses.checked_null(self._coordinates, {name: self.params.get(name, 0.0)})
        profile = self._surface().profile(name, self.bse[name])
        grid = (
            profile.estimate + profile.error * np.linspace(-3, 3, 41)
            if values is None
            else np.array(values, float)
        )
        grid = grid[(grid > profile.bounds[0]) & (grid < profile.bounds[1])]
        falls = {
            v: profile.deviance(v) for v in sorted(grid, key=lambda v: abs(v - profile.estimate))
        }
        return (self.llf - pd.Series(falls, name="llf").sort_index() / 2).rename_axis(name)

    @property
    def _fixed(self) -> dict[str, float]:
        values = parameters.values(self._result.model)
        return {name: float(value) for name, value in values.items() if name not in self._names}

    def _null(self, null: "Mapping[str, float] | Fit") -> dict[str, float]:
        self._require_estimate()
        if isinstance(null, Fit):
            if type(null.model) is not type(self.model):
                raise ModelError("Give the values at which this model becomes the other, by name.")
            null = {name: value for name, value in null._fixed.items() if name in self._names}
        return hypotheses.checked_null(self._coordinates, null)

    def wald_test(self, null: "Mapping[str, float] | Fit", kind: str | None = None) -> Test:
        """Test fixed values, or those of a nested fit, with `cov_params(kind)`."""
        return hypotheses.wald(self.params, self.cov_params(kind), self._null(null))

    def score_test(self, null: "Mapping[str, float] | Fit") -> Test:
        """Rao's test of fixed values, or of those of a nested fit."""
        return self._surface().score(self._null(null))

    def lr_test(self, null: "Mapping[str, float] | Fit") -> Test:
        """The likelihood-ratio test of fixed values, or of a fit of a model nested in this one."""
        surface = self._surface()
        if not isinstance(null, Fit):
            return surface.likelihood_ratio(self._null(null))
        mine, theirs = (jax.tree.leaves(fit._data.observations)[:2] for fit in (self, null))
        if not all(map(np.array_equal, mine, theirs)):
            raise ModelError("The two fits are of different data, so they cannot be compared.")
        statistic, df = 2 * (self.llf - null._surface().llf), len(self._names) - len(null._names)
        if df <= 0 or statistic < -0.1:
            raise ModelError("The other fit is not nested in this one. Use compare, or swap them.")
        return Test.chi_squared(statistic, df)

    def delta(
        self, function: Quantity, alpha: float = 0.05, kind: str | None = None
    ) -> pd.DataFrame:
        """`estimate`, `bse`, `lower` and `upper` for each value of a JAX function of the model."""
        self._require_estimate()
        arguments = self._coordinates, self.params.to_numpy(), self.cov_params(kind).to_numpy()
        values, covariance = compiled(delta_method)(function, *arguments)
        errors = np.sqrt(np.abs(np.diag(covariance)))
        return wald_table(pd.Series(np.asarray(values)), pd.Series(errors), alpha)

    def bootstrap(
        self,
        replications: int = 1000,
        *,
        seed: int = 0,
        executor: concurrent.futures.Executor | None = None,
    ) -> Bootstrap:
        """Refit series that the fitted model makes, for intervals and a correction of bias."""
        self._require_estimate()
        results, valid = resample(
            self.model, self._data, Analysis(self._problem), replications, seed, executor
        )
        estimates = np.where(valid[:, None], results["0.params"], np.nan)
        return Bootstrap(self.params, pd.DataFrame(estimates, columns=self._names))

    @functools.cached_property
    def _tails(self) -> np.ndarray:
        self._require_estimate()
        density = choose_density(self.model, self._density)
        return np.asarray(_transform(density, self.model, self._data.transitions()))[: self.nobs]

    @property
    def pit(self) -> pd.Series:
        """The probability integral transform: each value's cdf, given the one before."""
        return pd.Series(self._tails[:, 0], self._data.labels[1:], name="pit")

    def goodness_of_fit(self, bins: int = 10, *, bootstrap: int = 0, seed: int = 0) -> pd.DataFrame:
        """Tests that `pit` is uniform, and that it and its centred squares are uncorrelated.

        Args:
            bins: For Pearson's test.
            bootstrap: The number of replications behind the p-values. With 0 they come from
                tables, which ignore that the parameters were estimated.
            seed: Of the bootstrap.
        """
        bins = require_count("bins", bins, 10**6, least=2)
        values = goodness.statistics(self._tails, bins)
        pvalues, df = goodness.tabulated(values, self.nobs, bins, len(self._names))
        if bootstrap:
            analysis = goodness.FitAndTest(
                self._problem, choose_density(self.model, self._density), bins
            )
            results, valid = resample(self.model, self._data, analysis, bootstrap, seed)
            beyond = np.sum(results["0.statistics"][valid] >= values * (1 - 1e-12), axis=0)
            pvalues = list((beyond + 1) / (valid.sum() + 1))
        return pd.DataFrame(
            {"statistic": values, "pvalue": pvalues, "df": df}, list(goodness.TESTS)
        )

    def forecast(
        self,
        horizon: float | None = None,
        quantiles: Sequence[float] = forecasts.QUANTILES,
        *,
        uncertainty: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean and quantiles from the last observation, at each step up to `horizon`.

        Args:
            horizon: In the units of `dt`, so in years for dated data. By default 20 steps.
            quantiles: Their levels.
            uncertainty: Also draw the parameters, from the estimates' normal limit.
            seed: For 20,000 simulated paths, which serve unless the law is exact and certain.
        """
        self._require_estimate()
        if closed_forms(self.model).law and not uncertainty:
            return forecasts.exact(self.model, self._data, horizon, quantiles)
        vectors = self.params.to_numpy()[None]
        if uncertainty:
            vectors = forecasts.plausible(
                self._coordinates, self._result.covariance, require_seed(seed)
            )
        each = forecasts.PATHS // len(vectors)
        paths = forecasts.paths(self._coordinates, vectors, self._data, horizon, each, seed)
        return forecasts.of_paths(paths, quantiles)

    def _adequacy(self) -> str:
        """Whether the model fits, in plain words."""
        if not self.converged:
            return f"There is no valid estimate. {self._cautions[0]}"
        if self.j_test:
            rejected = "rejects" if self.j_test.pvalue < 0.05 else "does not reject"
            return f"The J test {rejected} its moment conditions at the 5% level."
        pvalues = self.goodness_of_fit()["pvalue"]
        faults = {
            "the shape of its moves is wrong": pvalues.iloc[:2].min(),  # Pearson's is too strict
            "the moves depend on earlier ones": pvalues["serial"],
            "volatility comes in clusters that it misses": pvalues["serial_squares"],
        }
        if found := [fault for fault, pvalue in faults.items() if pvalue < 0.01]:
            return f"The tests reject it at the 1% level: {'; '.join(found)}."
        return "No goodness-of-fit test rejects it at the 1% level."

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the verdict, the tables and the figures."""
        from jaxdiff._results import reports

        name = type(self.model).__name__
        verdict = f"The fit of {name} converged. " * self.converged + self._adequacy()
        reports.write(path, f"{name} fit", verdict, self._data, {name: self})
