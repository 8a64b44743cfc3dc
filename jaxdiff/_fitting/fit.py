"""The result of `fit`, and the inference that follows from it."""

from __future__ import annotations

import concurrent.futures
import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdiff._estimation.conditions import condition_indices
from jaxdiff._estimation.gmm import GMM, condition_statistics
from jaxdiff._fitting import (
    covariances,
    forecasts,
    hypotheses,
    predictions,
    saving,
    updating,
    verdict,
)
from jaxdiff._fitting.bootstrap import Bootstrap, bootstrapped_ratio, needs_bootstrap, resample
from jaxdiff._fitting.curve import Curve
from jaxdiff._fitting.hypotheses import Surface
from jaxdiff._fitting.kernel_test import kernel_test
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.states import at_all_dates
from jaxdiff._fitting.subjects import PooledOutcome
from jaxdiff._inference import goodness
from jaxdiff._inference.delta import Quantity, delta_method
from jaxdiff._inference.replication.chunks import Analysis
from jaxdiff._inference.significance import Test, critical_value, wald_table
from jaxdiff._model.diffusion import name_of
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.networks import require_no_network
from jaxdiff._model.population import OfShown, as_shown
from jaxdiff._model.system import lower
from jaxdiff._report.caution import warn
from jaxdiff._report.summary import Summary
from jaxdiff._runtime.errors import ModelError, require_choice, require_count
from jaxdiff._runtime.progress import waiting
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._storage import archive

_condition_statistics = compiled(condition_statistics)
_delta_method = compiled(delta_method)
_jump_probabilities = compiled(lambda likelihood, model: likelihood.jump_probabilities(model))
_NOT_NESTED = "The other fit is not nested in this one. Use compare, or swap them."


class Fit:
    """A fitted model, in the language of statsmodels.

    Attributes:
        model: The model with its estimated and fixed values. It does not keep the covariates. Of
            subjects it is the median one.
        method: The estimator, with the density that it used.
        status: Why the estimator stopped; `status.remedy` explains.
        converged: Whether the estimate is a regular maximum. One on an edge of the parameters is
            not, but has a likelihood, states, forecasts and errors for its other parameters.
        nobs: The number of transitions, or of the dates that the likelihood counts.
        llf: The log-likelihood, given the first observation; NaN if the estimator has none, or
            the fit failed.

    Example:
        >>> fit.params.round(3).to_dict()
        {'kappa': 0.216, 'theta': 0.055, 'sigma': 0.018}
        >>> fit.bse.round(3).to_dict()
        {'kappa': 0.097, 'theta': 0.012, 'sigma': 0.001}
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._names = outcome, outcome.names
        self.model, self.method = as_shown(outcome.model), outcome.problem.method
        self.status, self.converged = outcome.status, outcome.converged
        self.nobs, self.llf = outcome.size, verdict.criteria(outcome)[0]

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r} by {self.method!r}: {self.status.name}>"

    @property
    def params(self) -> pd.Series:
        """The estimates. Fixed parameters are left out."""
        return self._outcome.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._outcome.bse

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, by the normal law.

        They test a value of zero, and so do not hold where that is a bound, as it is of a speed.
        """
        return self.tvalues.map(lambda t: math.erfc(abs(t) / math.sqrt(2)))

    def _by_date(self, values: np.ndarray, name: str) -> pd.Series | pd.DataFrame:
        fit = self._outcome
        if fit.series.values.ndim > 1:
            return pd.DataFrame(values, fit.counted, fit.series.names)
        return pd.Series(values.ravel(), fit.counted, name=name)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """Each value's mean under the fitted model, given the dates before it."""
        return self._by_date(self._outcome.one_step_means, "fitted")

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Each value less its `fittedvalues`. They are not standardised: `pit` is."""
        means = self._outcome.one_step_means
        return self._by_date(
            self._outcome.series.table[self._outcome.counted_rows] - means, "resid"
        )

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each subject: its separate parameters, and its likeliest random ones."""
        if not isinstance(self._outcome, PooledOutcome):
            raise ModelError(
                "Only a fit to subjects has effects. Index the data by (subject, time)."
            )
        return self._outcome.effects.copy()

    @property
    def accuracy(self) -> float:
        """The estimated distance to the exact likelihood's estimate, in standard errors.

        It is the largest over the parameters: 0 for an exact likelihood, and NaN for a fit that
        failed or that used no likelihood. For a quasi-likelihood it is the distance to the grid's
        estimate where a grid serves, and else to that of the same filter made finer.
        """
        return self._outcome.accuracy

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return verdict.criteria(self._outcome)[1]

    @property
    def tic(self) -> float:
        """Takeuchi's criterion: AIC with a penalty from the sandwich, for a quasi-likelihood."""
        return math.nan if math.isnan(self.aic) else covariances.tic(self._outcome.estimated)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return verdict.criteria(self._outcome)[2]

    @property
    def j_test(self) -> Test | None:
        """Hansen's test of the overidentifying conditions; None unless the estimator is `GMM`."""
        return verdict.j_test(self._outcome.estimated)

    @property
    def condition_t(self) -> pd.Series:
        """For `GMM`, each condition's t-statistic: which moment the model fails to match."""
        if not isinstance(self.method, GMM):
            raise ModelError(f"Only GMM has moment conditions, and this fit used {self.method!r}.")
        fit, moments = self._outcome.estimated, self.method.moments
        values = _condition_statistics(fit.problem.coordinates, fit.model, fit.data, moments)
        index = pd.MultiIndex.from_arrays(
            list(condition_indices(moments)), names=["moment", "instrument"]
        )
        return pd.Series(values if self.converged else math.nan, index, name="t")

    def summary(self) -> Summary:
        """The estimates, with what was fitted to what and anything that needs care.

        Returns:
            A `Summary`, to print or to show in a notebook.

        Example:
            >>> fit.summary().title
            'Vasicek by maximum likelihood'
        """
        return verdict.summarize(self._outcome)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates: by default the estimator's own, behind `bse`.

        Args:
            kind: `"hessian"`, the default for a likelihood; `"opg"`, from the scores' outer
                products; `"sandwich"`, the default of the other estimators, which holds for a wrong
                model if its scores are uncorrelated; `"hac"`, which allows for their correlation,
                with an automatic bandwidth; `"cluster"`, which allows for any within a subject;
                or `"expected"`, the asymptotic one at the estimates.

        Returns:
            The matrix, labelled by the free parameters. It is NaN for one that has no error.

        Example:
            >>> round(float((fit.cov_params("sandwich").loc["sigma", "sigma"] ** 0.5)), 4)
            0.0026
        """
        return pd.DataFrame(
            covariances.covariance(self._outcome.estimated, kind), self._names, self._names
        )

    @waiting("finding the intervals")
    @one_job()
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Args:
            alpha: One less the coverage: 0.05 gives 95% intervals.
            method: `"wald"`, from the standard errors, or `"profile"`, from the likelihood. The
                second is recommended. An end that the data does not close is the parameter's bound.

        Returns:
            The columns `lower` and `upper`, by parameter.

        Example:
            >>> fit.conf_int(method="profile").loc["sigma"].round(4).to_dict()
            {'lower': 0.0161, 'upper': 0.0197}
        """
        require_choice("method", method, "wald", "profile")
        if method == "wald":
            return wald_table(self.params, self.bse, alpha)[["lower", "upper"]]
        surface = Surface.of(self._outcome.estimated)
        profiles = [surface.profile(name) for name in self._names]
        ends = [[p.end(side, critical_value(alpha) ** 2) for side in (-1, 1)] for p in profiles]
        return pd.DataFrame(ends, self._names, ["lower", "upper"])

    @waiting("profiling")
    @one_job()
    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.Series:
        """The log-likelihood at each value of one parameter, with the others at their best.

        Args:
            name: The parameter.
            values: Its values, by default over three standard errors on each side of the estimate.

        Returns:
            The log-likelihood by value.

        Example:
            >>> fit.profile("kappa", [0.1, 0.2]).round(1).tolist()
            [649.3, 650.0]
        """
        hypotheses.checked_null(
            self._outcome.coordinates, {name: self.params.get(name, 0.0) or 1e-300}
        )
        profile = Surface.of(self._outcome.estimated).profile(name)
        grid = (
            profile.estimate + profile.error * np.linspace(-3, 3, 41)
            if values is None
            else np.array(values, float)
        )
        grid = grid[(grid > profile.bounds[0]) & (grid < profile.bounds[1])]
        falls = {
            v: profile.deviance(v) for v in sorted(grid, key=lambda v: abs(v - profile.estimate))
        }
        return (
            verdict.criteria(self._outcome.estimated)[0]
            - pd.Series(falls, name="llf").sort_index() / 2
        ).rename_axis(name)

    def _null(self, null: Mapping[str, float] | Fit) -> dict[str, float]:
        require_no_network(self.model)
        self._outcome.require_estimate()
        if isinstance(null, Fit):
            if type(null.model) is not type(self.model):
                raise ModelError("Give the values at which this model becomes the other, by name.")
            theirs = null._outcome.fixed
            if any(theirs.get(name) != value for name, value in self._outcome.fixed.items()):
                raise ModelError(_NOT_NESTED)
            null = {name: value for name, value in theirs.items() if name in self._names}
        return hypotheses.checked_null(self._outcome.coordinates, null)

    def wald_test(self, null: Mapping[str, float] | Fit, kind: str | None = None) -> Test:
        """Wald's test that parameters have given values.

        Args:
            null: The values under the hypothesis, by name; or a fit of this model that holds them.
            kind: Which covariance to use, as in `cov_params`.

        Returns:
            The `statistic`, its `pvalue` and its degrees of freedom `df`.

        Example:
            >>> round(fit.wald_test({"kappa": 0.4}).pvalue, 3)
            0.057
        """
        return hypotheses.wald(self.params, self.cov_params(kind), self._null(null))

    def score_test(self, null: Mapping[str, float] | Fit) -> Test:
        """Rao's score test that parameters have given values.

        Args:
            null: The values under the hypothesis, by name; or a fit of this model that holds them.

        Returns:
            The `statistic`, its `pvalue` and its degrees of freedom `df`.

        Example:
            >>> round(fit.score_test({"kappa": 0.4}).pvalue, 3)
            0.118
        """
        return Surface.of(self._outcome.estimated).score(self._null(null))

    def lr_test(
        self, null: Mapping[str, float] | Fit, *, bootstrap: int = 199, seed: int = 0
    ) -> Test:
        """The likelihood-ratio test of fixed values, or of a fit of a model nested in this one.

        A nested fit that used another density is fitted again with this one's.

        Args:
            null: The values under the hypothesis, by name; or the fit of the smaller model.
            bootstrap: No jumps, one regime, no noise and normal tails lie on a boundary, where the
                chi-squared law fails. Against a fit of such a model the p-value comes from this
                many replications. So it does for `splines` against a model that they do not hold.
            seed: The seed of those replications.

        Returns:
            The `statistic`, its `pvalue` and its degrees of freedom `df`.

        Example:
            >>> round(fit.lr_test({"kappa": 0.4}).pvalue, 3)
            0.064
        """
        surface = Surface.of(self._outcome.estimated)
        if not isinstance(null, Fit):
            return surface.likelihood_ratio(self._null(null))
        if self._outcome.origin or null._outcome.origin:
            return Fit(self._outcome.estimated).lr_test(
                Fit(null._outcome.estimated), bootstrap=bootstrap, seed=seed
            )
        mine, theirs = (
            jax.tree.leaves(fit._outcome.series.observations)[:2] for fit in (self, null)
        )
        if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(mine, theirs, strict=True)):
            raise ModelError("The two fits are of different data, so they cannot be compared.")
        if (df := len(self._names) - len(null._names)) <= 0:
            raise ModelError(_NOT_NESTED)
        if type(null.model) is type(self.model) and null._outcome.fixed:
            self._null(null)  # which refuses one that holds other values
        if needs_bootstrap(self._outcome, null._outcome):
            return bootstrapped_ratio(self._outcome, null._outcome, bootstrap, seed)
        if (
            self._outcome.size != null._outcome.size
            or self._outcome.series.values.shape != null._outcome.series.values.shape
        ):
            raise ModelError(
                "The two likelihoods count different dates, so they cannot be compared."
            )
        statistic = 2 * (self.llf - Surface.of(null._outcome).under(surface.density).llf)
        if statistic < -0.1:
            raise ModelError(_NOT_NESTED)
        return Test.chi_squared(
            statistic / hypotheses.scale_between(self._outcome, null._outcome), df
        )

    def delta(
        self, function: Quantity, alpha: float = 0.05, kind: str | None = None
    ) -> pd.DataFrame:
        """A function of the parameters, with its standard error by the delta method.

        Args:
            function: A JAX function from the model to a number or an array.
            alpha: One less the coverage: 0.05 gives 95% intervals.
            kind: Which covariance to use, as in `cov_params`.

        Returns:
            The columns `estimate`, `bse`, `lower` and `upper`, with a row for each value of the
            function.

        Example:
            >>> fit.delta(lambda m: m.kappa * m.theta)["estimate"].round(3).tolist()
            [0.012]
        """
        self._outcome.require_estimate()
        arguments = (
            self._outcome.coordinates,
            self.params.to_numpy(),
            self.cov_params(kind).to_numpy(),
        )
        found = _delta_method(OfShown(function), *arguments)
        return wald_table(pd.Series(np.asarray(found.value)), pd.Series(found.error), alpha)

    def bootstrap(
        self,
        replications: int = 1000,
        *,
        seed: int = 0,
        executor: concurrent.futures.Executor | None = None,
    ) -> Bootstrap:
        """Refit series that the fitted model makes, for intervals and a correction of bias.

        Args:
            replications: The number of series.
            seed: The seed of the random numbers.
            executor: Runs the fits elsewhere, as in `study`.

        Returns:
            The estimates from each series.

        Example:
            >>> fit.bootstrap(64).estimates.shape
            (64, 3)
        """
        self._outcome.require_estimate()
        results, valid = resample(
            self._outcome.estimated,
            Analysis(self._outcome.estimated.problem),
            replications,
            seed,
            executor,
        )
        estimates = np.where(valid[:, None], results["0.params"], np.nan)
        return Bootstrap(
            self.params, pd.DataFrame(estimates, columns=self._names), self._outcome.coordinates
        )

    @property
    def pit(self) -> pd.Series | pd.DataFrame:
        """The probability integral transform: each value's cdf, given the dates before it."""
        return self._by_date(self._outcome.residuals[..., 0], "pit")

    def states(self, smoothed: bool = True, *, spread: bool = False) -> pd.DataFrame:
        """The mean of each state by date; for a model that switches, the chance of each regime.

        Args:
            smoothed: Whether to use all dates, or only those up to each one.
            spread: Give the standard deviations in place of the means.

        Returns:
            A row for each date, also one with no value, and a column for each state or regime.

        Example:
            >>> jd.fit(jd.Vasicek, rates, observed=jd.Averaged()).states().shape
            (196, 1)
        """
        return at_all_dates(self._outcome, smooth=bool(smoothed))[bool(spread)]

    @functools.cached_property
    def curve(self) -> Curve:
        """For a panel of yields: the factors, fitted curves, errors and term premium."""
        return Curve(self._outcome)

    @property
    def jump_probabilities(self) -> pd.Series:
        """The chance that each step held a jump, given the data."""
        fit = self._outcome
        fit.require_estimate()
        if not has_jumps(lower(self.model).dynamics):
            raise ModelError(f"{name_of(self.model)} has no jumps, or has regimes. Try Merton.")
        values = _jump_probabilities(fit.problem.likelihood(fit.data), fit.model)
        return pd.Series(fit.of_counted(values), fit.counted, name="jump")

    def goodness_of_fit(self, bins: int = 10, *, bootstrap: int = 0, seed: int = 0) -> pd.DataFrame:
        """Tests that `pit` is uniform, and that it and its centred squares are uncorrelated.

        Args:
            bins: The number of bins in Pearson's test.
            bootstrap: The number of replications behind the p-values. With 0 they come from tables,
                which ignore that the parameters were estimated.
            seed: The seed of the bootstrap.

        Returns:
            The columns `statistic`, `pvalue` and `df`, with a row for each test.

        Example:
            >>> print(fit.goodness_of_fit().loc["serial_squares", "pvalue"] < 0.001)
            True
        """
        bins = require_count("bins", bins, 10**6, least=2)
        table = verdict.goodness_table(self._outcome, bins)
        if bootstrap:
            if self._outcome.origin:
                raise ModelError(
                    "Bootstrap p-values need the estimates' own sample. Use the tabulated ones."
                )
            if np.isnan(self._outcome.series.values).any() or self._outcome.series.lasts.size > 1:
                raise ModelError(
                    "Bootstrap p-values need one series with no gaps. Use the tabulated ones."
                )
            analysis = goodness.FitAndTest(self._outcome.problem, bins)
            results, valid = resample(self._outcome, analysis, bootstrap, seed)
            observed = table["statistic"].to_numpy() * (1 - 1e-12)
            beyond = np.sum(
                results["0.statistics"][valid].reshape(valid.sum(), -1) >= observed, axis=0
            )
            table["pvalue"] = (beyond.ravel() + 1) / (valid.sum() + 1)
        return table

    def kernel_test(self, bootstrap: int = 199, *, seed: int = 0) -> pd.DataFrame:
        """Test the model's drift and diffusion against those of `kernel_estimate`.

        Args:
            bootstrap: The number of series that are simulated and fitted for the p-values.
            seed: The seed of the random numbers.

        Returns:
            For each, the mean squared gap in standard errors, as `statistic`, and its `pvalue`.

        Example:
            >>> print(fit.kernel_test(64).loc["diffusion", "pvalue"] < 0.05)
            True
        """
        return kernel_test(self._outcome, bootstrap, seed)

    def forecast(
        self,
        horizon: float | None = None,
        quantiles: Sequence[float] = forecasts.QUANTILES,
        *,
        uncertainty: bool = False,
        seed: int = 0,
        dates: bool = False,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """The mean and quantiles from the last observation, at each step up to `horizon`.

        Args:
            horizon: In the units of `dt`, so in years for dated data. By default 20 steps.
            quantiles: The levels of the quantiles.
            uncertainty: Also draw the parameters, from the estimates' normal limit.
            seed: The seed of the 20,000 simulated paths that serve unless the law is exact and
                certain.
            dates: Index the rows by date, and not by horizon.
            covariates: Their future, which a model that has any needs: by date, or with a row for
                each step.

        Returns:
            A row for each step, with the columns `mean` and one for each quantile.

        Example:
            >>> fit.forecast(1, [0.05, 0.95]).iloc[-1].round(3).to_dict()
            {'mean': 0.035, '5%': 0.009, '95%': 0.061}
        """
        if np.ndim(dates):
            raise ModelError("dates is True or False. The horizon gives the number of steps.")
        return forecasts.of_fit(
            self._outcome, horizon, quantiles, uncertainty, seed, bool(dates), covariates=covariates
        )

    @one_job()
    def predictions(
        self, horizon: float | None = None, quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> pd.DataFrame:
        """The mean and quantiles of each date, given the dates up to `horizon` before it.

        The estimates are this fit's, and any covariates are taken as known. For forecasts whose
        estimates use only the past, see `backtest`.

        Args:
            horizon: In the units of `dt`, so in years for dated data. It is rounded to whole steps.
                By default, and for one step, each date is given all those before it.
            quantiles: The levels of the quantiles.

        Returns:
            A row for each date that is predicted, with the columns of `forecast`.

        Example:
            >>> fit.predictions(1).loc["2007-10-01"].round(3).to_dict()
            {'mean': 0.05, '5%': 0.024, '50%': 0.05, '95%': 0.077}
        """
        return predictions.of_fit(self._outcome, horizon, quantiles)

    def simulate(
        self,
        horizon: float,
        *,
        paths: int = 1000,
        uncertainty: bool = False,
        seed: int = 0,
        measure: str = "physical",
        noise: bool = True,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """Scenarios of the future, from the last observation or the filtered state.

        Args:
            horizon: How far ahead, in the units of `dt`, so in years for dated data.
            paths: The number of scenarios. Together they may hold 50 million values.
            uncertainty: Also draw the parameters, from the estimates' normal limit.
            seed: The seed of the random numbers.
            measure: `"physical"`, or for a fit to yields also `"risk-neutral"`.
            noise: Add fresh errors of measurement at each date, as the data has them. Without them
                the paths are the model's own values, as pricing needs.
            covariates: Their future, as in `forecast`.

        Returns:
            A row for each date, and a column for each path; with several series, for each (series,
            path).

        Example:
            >>> fit.simulate(2, paths=100).shape
            (8, 100)
        """
        return forecasts.scenarios(
            self._outcome, horizon, paths, uncertainty, seed, measure, bool(noise), covariates
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its data to a file that `load` reads. It holds no code.

        Args:
            path: The file to write, such as `"rates.jaxdiff"`.

        Example:
            >>> fit.save("rates.jaxdiff")
        """
        save_with(self, path, {})

    @one_job()
    def apply(
        self, data: Any, *, dt: Any = None, clock: str | None = None, covariates: Any = None
    ) -> Fit:
        """The same estimates and covariance, on other data.

        Args:
            data: As `fit` takes it, with the same columns.
            dt: The time between observations, if neither the dates nor this fit's step give it.
            clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
            covariates: Those of this data.

        Returns:
            A fit whose likelihood, states, residuals and forecasts are of that data. Its errors
            and tests of parameters remain those of this one's sample.

        Example:
            >>> fit.apply(rates["1990":]).params.equals(fit.params)
            True
        """
        return Fit(updating.on_other_data(self._outcome, data, dt, clock, covariates))

    def append(
        self, rows: Any, refit: bool = False, *, dt: Any = None, covariates: Any = None
    ) -> Fit:
        """The fit with later rows added to its data.

        Args:
            rows: With the same columns and frequency, and all after the last date.
            refit: Estimate again, from these estimates. Otherwise they stay, as in `apply`.
            dt: The step before each row, if neither the dates nor this fit's step give it.
            covariates: Those of the new dates.

        Returns:
            A new fit. This one is unchanged.

        Example:
            >>> fit.append(jd.example()["2008"]).nobs - fit.nobs
            4
        """
        with one_job():
            outcome = updating.with_rows(self._outcome, rows, bool(refit), dt, covariates)
            warn(outcome.cautions() if refit else [])
        return Fit(outcome)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the verdict, the tables and the figures.

        Args:
            path: The file to write.

        Example:
            >>> fit.report("fit.html")
        """
        verdict.write_report(path, self._outcome)


def save_with(fit: Fit, path: str | os.PathLike[str], notes: Mapping[str, Any]) -> None:
    """With notes that `load` leaves alone."""
    archive.write(path, {"fit": saving.content_of(fit._outcome), "notes": dict(notes)})


def outcome_of(fit: Fit) -> Outcome:
    return fit._outcome
