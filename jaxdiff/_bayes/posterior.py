"""The result of `sample`."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from numpyro.distributions import Distribution

from jaxdiff._bayes import replicates, sampler
from jaxdiff._bayes.priors import describe
from jaxdiff._bayes.sampler import Draws
from jaxdiff._bayes.saving import prior_content, prior_from
from jaxdiff._bayes.states import state_draws
from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.result import Status
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._filters.columns import padded
from jaxdiff._fitting import forecasts
from jaxdiff._fitting.cautions import QUASI
from jaxdiff._fitting.figures import figures
from jaxdiff._inference.delta import Quantity
from jaxdiff._inference.significance import critical_value
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import name_of
from jaxdiff._model.population import OfShown, is_population
from jaxdiff._model.system import lower
from jaxdiff._report.caution import Caution, Concern, texts
from jaxdiff._report.equation import equation, what_is_seen
from jaxdiff._report.page import Figure, write_page
from jaxdiff._report.summary import Summary, estimates
from jaxdiff._runtime.errors import extra, require_count
from jaxdiff._runtime.names import unclaimed
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._storage import archive
from jaxdiff._storage.contents import data_content, data_from, model_content, model_from
from jaxdiff._storage.modules import Builder
from jaxdiff._transitions.density import Density, is_quasi, likelihood_of
from jaxdiff._transitions.likelihood import Likelihood


@compiled
def _over_draws(
    function: Quantity, coordinates: Coordinates, vectors: Float[Array, "draws free"]
) -> Array:
    return jax.lax.map(
        lambda v: jnp.ravel(jnp.asarray(function(coordinates.from_vector(v)))), vectors
    )


@compiled
def _pointwise(
    likelihood: Likelihood, coordinates: Coordinates, vectors: Float[Array, "draws free"]
) -> Float[Array, "draws rows"]:
    return jax.lax.map(lambda vector: likelihood.terms(coordinates.from_vector(vector)), vectors)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The result of `sample`. Printing it shows the summary, the priors and any warnings.

    Attributes:
        draws: A column for each free parameter, by (chain, draw).
        priors: The prior of each, defaults included.
        density: The transition density behind the likelihood.

    Example:
        >>> posterior = jd.sample(jd.Vasicek, rates)
        >>> list(posterior.summary())
        ['mean', 'sd', 'lower', 'upper', 'r_hat', 'ess_bulk', 'prior']
        >>> posterior.apply(lambda m: m.kappa * m.theta).size
        4000
        >>> posterior.predictive(1, paths=100).shape
        (4, 100)
    """

    draws: pd.DataFrame
    priors: dict[str, Distribution]
    density: Density
    _sampled: Draws
    _coordinates: Coordinates
    _data: Dataset
    _inherited: tuple[Caution, ...] = ()  # those of the fit that hold for the posterior too

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    @property
    def divergences(self) -> int:
        """The number of draws at which the sampler diverged. Any at all may bias the posterior."""
        return int(self._sampled.diverging.sum())

    def _by_chain(self, name: Any) -> np.ndarray:
        return self.draws[name].to_numpy().reshape(self._sampled.diverging.shape)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior of each parameter, with the diagnostics of the chains.

        Args:
            alpha: One less the coverage: 0.05 gives 95% intervals.

        Returns:
            By parameter: `mean`, `sd`, the `lower` and `upper` end of a central interval, `r_hat`,
            `ess_bulk` and the `prior`.
        """
        critical_value(alpha)
        table = pd.DataFrame({"mean": self.draws.mean(), "sd": self.draws.std()})
        table["lower"], table["upper"] = (
            self.draws.quantile(q) for q in (alpha / 2, 1 - alpha / 2)
        )
        table[["r_hat", "ess_bulk"]] = [sampler.convergence(self._by_chain(k)) for k in self.draws]
        return table.assign(prior=[describe(prior) for prior in self.priors.values()])

    @functools.cached_property
    def _cautions(self) -> list[Caution]:
        table, found = self.summary(), list(self._inherited)
        if not self._sampled.are_resolved:
            share = 1 - self._sampled.resolved.mean()
            text = f"The likelihood cannot be trusted at {share:.1%} of the draws."
            found.append(Caution(Concern.unresolved, f"{text} {Status.unresolved.remedy}"))
        if is_quasi(self.density, self._coordinates.template):
            found.append(Caution(Concern.quasi, QUASI))
        if self.divergences:
            text = (
                f"{self.divergences} of the {len(self.draws)} draws diverged, so the posterior may "
                "be biased. Use tighter priors, or fix a weakly identified parameter."
            )
            found.append(Caution(Concern.divergences, text))
        for fault, fine in (
            ("R-hat is over 1.01", table["r_hat"] <= 1.01),
            ("The effective sample size is under 400", table["ess_bulk"] >= 400),
        ):
            if not fine.all():
                text = f"{fault} for {', '.join(table.index[~fine])}. Take more draws."
                found.append(Caution(Concern.mixing, text))
        return found

    def _overview(self) -> Summary:
        table, (chains, draws) = self.summary(), self._sampled.diverging.shape
        facts = {
            "Model": equation(self._coordinates.template),
            **({"Observed": seen} if (seen := what_is_seen(self._coordinates.template)) else {}),
            "Data": self._data.describe(),
            "Unit of time": self._data.unit_of_time(),
            "Draws": f"{chains} chains of {draws}, with {self.divergences} divergences",
            "Priors": "\n".join(f"{name} ~ {prior}" for name, prior in table.pop("prior").items()),
        }
        table = table.rename(columns={"lower": "2.5%", "upper": "97.5%"}).round({"ess_bulk": 0})
        title = f"Posterior of {name_of(self._coordinates.template)} with {self.density!r}"
        printed = estimates(table.iloc[:, :4], table["sd"], ("2.5%", "97.5%"))
        printed = printed.rename(columns={"sd": "std. deviation"})
        printed["R-hat"] = table["r_hat"].map("{:.3f}".format)
        printed["effective draws"] = table["ess_bulk"].map("{:.0f}".format)
        return Summary(title, facts, [table], texts(self._cautions), [printed])

    def apply(self, function: Quantity) -> pd.Series | pd.DataFrame:
        """The posterior of a function of the parameters.

        Args:
            function: A JAX function from the model to a number or an array.

        Returns:
            A Series by (chain, draw), or a DataFrame if the function has several values.
        """
        values = np.asarray(
            _over_draws(OfShown(function), self._coordinates, self.draws.to_numpy())
        )
        table = pd.DataFrame(values, self.draws.index)
        return table[0].rename(None) if values.shape[1] == 1 else table

    def _source(self, covariates: Any) -> forecasts.Source:
        return forecasts.Source(self._coordinates, self._data, self.density, covariates)

    def _thinned(self, count: int) -> np.ndarray:
        return self.draws.to_numpy()[np.linspace(0, len(self.draws) - 1, count).astype(int)]

    def predictive(
        self,
        horizon: float | None = None,
        paths: int = 1000,
        *,
        seed: int = 0,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """Paths from the last observation, each with parameters from a draw of its own.

        Args:
            horizon: How far ahead, in the units of `dt`, so in years for dated data. By default 20
                steps.
            paths: The number of paths.
            seed: The seed of the random numbers.
            covariates: Their future, as in `Fit.forecast`.

        Returns:
            A row for each horizon, and a column for each path.
        """
        ahead = forecasts.horizons(self._coordinates.template, self._data, horizon)
        vectors = self._thinned(require_count("paths", paths, 100_000))

        def job(source: forecasts.Source, vectors: np.ndarray, seed: int) -> pd.DataFrame:
            values = source.paths(np.resize(vectors, (paths, vectors.shape[1])), ahead, 1, seed)
            return source.scenarios(values, pd.Index(ahead, name="horizon"))

        return self._source(covariates).each(vectors, seed, job)

    def forecast(
        self,
        horizon: float | None = None,
        quantiles: Sequence[float] = forecasts.QUANTILES,
        *,
        seed: int = 0,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """The mean and quantiles of future values, with the uncertainty of the parameters.

        Args:
            horizon: How far ahead, in the units of `dt`, so in years for dated data. By default 20
                steps.
            quantiles: The levels of the quantiles.
            seed: The seed of the random numbers.
            covariates: Their future, as in `Fit.forecast`.

        Returns:
            A table laid out as that of `Fit.forecast`.
        """
        ahead = forecasts.horizons(self._coordinates.template, self._data, horizon)
        return self._source(covariates).each(
            self._thinned(1000),
            seed,
            lambda source, vectors, seed: source.fan(vectors, ahead, quantiles, seed),
        )

    def replicate(self, draws: int = 500, *, seed: int = 0) -> pd.DataFrame:
        """Simulate series like the data, each with parameters from a draw of its own.

        They have the data's dates, gaps and covariates, and its first value if the likelihood is
        given that. Hidden states and subjects' random effects are drawn anew.

        Args:
            draws: The number of series. Their parameters are spread evenly over the chains.
            seed: The seed of the random numbers.

        Returns:
            A row for each date and a column for each draw, under its series if there are several.

        Example:
            >>> jd.sample(jd.Vasicek, rates).replicate(100).shape
            (196, 100)
        """
        vectors = self._thinned(replicates.checked_count(draws, self._data))
        values = replicates.replicates(self._coordinates, vectors, self._data, self.density, seed)
        return replicates.as_table(values, self._data)

    def states(self, draws: int = 500, *, joint: bool = True, seed: int = 0) -> pd.DataFrame:
        """Draw paths of the hidden states given the data, each with parameters of its own.

        They are as accurate as the filter: exact for a linear Gaussian model and for regimes, on
        the nodes of a grid, and otherwise from a normal approximation.

        Args:
            draws: The number of paths. Their parameters are spread evenly over the chains.
            joint: With False each date is drawn by itself, so that a column is no path. Laplace's
                method and Kalman's filter with jumps or regimes have only such draws.
            seed: The seed of the random numbers.

        Returns:
            A row for each date that has a value, and a column for each (state, draw). A regime's
            columns are 1 while it holds, and else 0.

        Example:
            >>> held = {"kappa": 0.2, "theta": 0.05}
            >>> posterior = jd.sample(jd.Vasicek, rates[:40], observed=jd.Noisy(0.002), fixed=held)
            >>> posterior.states(100)["state"].shape
            (40, 100)
        """
        count = replicates.checked_count(draws, self._data)

        def job(source: forecasts.Source, vectors: np.ndarray, seed: int) -> pd.DataFrame:
            vectors = np.resize(vectors, (count, vectors.shape[1]))
            return state_draws(source, vectors, seed, is_joint=bool(joint))

        # With a single vector, subjects would get their likeliest effects and not a draw of them.
        return self._source(None).each(self._thinned(max(count, 2)), seed, job)

    def _log_densities(self, count: int) -> np.ndarray:
        """The first terms of the likelihood, by (chain, draw, term)."""
        model = self._coordinates.template
        likelihood = likelihood_of(model, self.density, padded(model, self._data.observations))
        each = _pointwise(likelihood, self._coordinates, self.draws.to_numpy())
        return np.asarray(each)[:, :count].reshape(*self._sampled.diverging.shape, -1)

    def to_arviz(self, *, predictive: bool = False, prior: bool = False, seed: int = 0) -> Any:
        """The draws for ArviZ, with the data and the terms of the likelihood.

        `arviz.loo` leaves out one transition, or with subjects one subject. One series with hidden
        states or regimes has no `log_likelihood` group, so `arviz.loo` refuses it: each of its
        terms depends on all earlier values, and dropping one does not leave that value out. They
        are in `sample_stats`, as `one_step_log_density`.

        ArviZ reserves the names `chain` and `draw`, so a parameter of such a name takes an
        underscore.

        Args:
            predictive: Add the group `posterior_predictive`, as by `replicate`, for every draw.
            prior: Add the groups `prior` and `prior_predictive`, with the draws of one chain.
            seed: The seed of their random numbers.

        Returns:
            An `InferenceData` before ArviZ 1.0, and from then on a `DataTree`.
        """
        arviz, length = extra("arviz", "arviz"), self._sampled.diverging.shape[1]
        model, data, columns = self._coordinates.template, self._data, self.draws.columns
        names = [unclaimed(k, {"chain", "draw", *columns.drop(k)}) for k in columns]
        seen, subject, ahead = (
            unclaimed(k, names) for k in ("x", "by_subject", "one_step_log_density")
        )
        given = 0 if is_population(model) else uncounted_dates(model, data.table.shape[1])
        values = data.values[given:]

        def by_name(vectors: np.ndarray) -> dict[str, np.ndarray]:
            return dict(zip(names, vectors.T.reshape(len(names), -1, length), strict=True))

        def like_the_data(vectors: np.ndarray) -> dict[str, np.ndarray]:
            found = replicates.replicates(self._coordinates, vectors, data, self.density, seed)
            return {seen: found[:, given:].reshape(-1, length, *values.shape)}

        groups: dict[str, Any] = {
            "posterior": by_name(self.draws.to_numpy()),
            "sample_stats": {"diverging": self._sampled.diverging},
            "observed_data": {seen: values},
        }
        if is_population(model):
            groups["log_likelihood"] = {subject: self._log_densities(model.count)}
        elif lower(model).is_hidden:
            groups["sample_stats"][ahead] = self._log_densities(len(values))
        else:
            groups["log_likelihood"] = {seen: self._log_densities(len(values))}
        if predictive:
            groups["posterior_predictive"] = like_the_data(self.draws.to_numpy())
        if prior:
            vectors = replicates.prior_draws(self.priors, length, seed)
            groups |= {"prior": by_name(vectors), "prior_predictive": like_the_data(vectors)}
        dims = {seen: ["transition"], ahead: ["transition"], subject: ["subject"]}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws with their data to a file that `load` reads. It holds no code.

        Args:
            path: The file to write.
        """
        content = {
            "data": data_content(self._data),
            "model": model_content(self._coordinates.template, self._data, self.density),
            "priors": [[name, prior_content(prior)] for name, prior in self.priors.items()],
            "draws": self._sampled._asdict(),
            "cautions": [[each.concern.name, each.text] for each in self._inherited],
        }
        archive.write(path, {"posterior": content})

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file to write.
        """
        from jaxdiff import plot

        names, is_single = list(self.draws.columns), self._data.lasts.size == 1
        fan = forecasts.for_figure(self.forecast, self._data) if is_single else None
        drawn = figures(self._coordinates.template, self._data, {}, fan)
        for first, second in itertools.pairwise(names[:8]):
            draw = functools.partial(plot.pairs, self.draws, first, second)
            drawn.append(Figure(f"Draws of {first} and {second}.", draw))
        for name in names[:12]:
            drawn.append(
                Figure(f"The chains of {name}.", functools.partial(plot.trace, self.draws, name))
            )
        verdict = " ".join(texts(self._cautions)) or "The chains agree, and no draw diverged."
        overview = dataclasses.replace(self._overview(), notes=[])
        write_page(path, "Posterior", verdict, [overview], drawn, [])


def posterior_from(content: dict[str, Any], builder: Builder) -> Posterior:
    series, sampled = data_from(content["data"]), Draws(**content["draws"])
    (model, density), priors = (
        model_from(content["model"], series, builder),
        dict(content["priors"]),
    )
    if density is None:
        raise ValueError("it has no density")
    cautions = tuple(Caution(Concern[concern], text) for concern, text in content["cautions"])
    priors, coordinates = (
        {k: prior_from(v) for k, v in priors.items()},
        Coordinates(model, tuple(priors)),
    )
    return Posterior(
        sampled.table(list(priors)), priors, density, sampled, coordinates, series, cautions
    )
