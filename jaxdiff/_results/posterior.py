"""`sample`, and the posterior that it returns."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdiff._bayes import sampler
from jaxdiff._bayes.guide import guide
from jaxdiff._bayes.priors import complete_priors, describe
from jaxdiff._bayes.target import Chart
from jaxdiff._data.dataset import Dataset, dataset
from jaxdiff._densities.density import Density
from jaxdiff._densities.functions import choose_density
from jaxdiff._errors import FitWarning, ModelError, extra, require_count, require_seed
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimate import Problem
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.status import Status
from jaxdiff._inference.delta import Quantity
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._replication.engine import progress_bar
from jaxdiff._results import forecasts
from jaxdiff._results.checks import check_data, check_values, critical_value
from jaxdiff._results.fitting import fit_dataset
from jaxdiff._results.summary import Summary
from jaxdiff._tracing.compiled import compiled


@compiled
def _over_draws(function: Quantity, coordinates: Coordinates, vectors: Any) -> Array:
    return jax.lax.map(
        lambda v: jnp.ravel(jnp.asarray(function(coordinates.from_vector(v)))), vectors
    )


@compiled
def _pointwise(
    density: Density, coordinates: Coordinates, vectors: Any, rows: Transitions
) -> Array:
    def one(vector: Array) -> Array:
        return density._log_density(
            coordinates.from_vector(vector), rows.x, rows.x0, rows.dt, rows.t0
        )

    return jax.lax.map(one, vectors)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The result of `sample`. Printing it shows the summary, the priors and any warnings.

    Attributes:
        draws: A column for each free parameter, by (chain, draw).
        priors: The prior of each, defaults included.
        density: The transition density behind the likelihood.
    """

    draws: pd.DataFrame
    priors: dict[str, Any]
    density: Density
    _diverging: np.ndarray
    _coordinates: Coordinates
    _data: Dataset

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    @property
    def divergences(self) -> int:
        return int(self._diverging.sum())

    def _by_chain(self, name: Any) -> np.ndarray:
        return self.draws[name].to_numpy().reshape(self._diverging.shape)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """By parameter: `mean`, `sd`, a central interval, `r_hat`, `ess_bulk` and the `prior`."""
        critical_value(alpha)
        table = pd.DataFrame({"mean": self.draws.mean(), "sd": self.draws.std()})
        table["lower"], table["upper"] = (
            self.draws.quantile(q) for q in (alpha / 2, 1 - alpha / 2)
        )
        table[["r_hat", "ess_bulk"]] = [sampler.convergence(self._by_chain(k)) for k in self.draws]
        return table.assign(prior=[describe(prior) for prior in self.priors.values()])

    @functools.cached_property
    def _cautions(self) -> list[str]:
        table = self.summary()
        notes = [
            f"{self.divergences} of the {len(self.draws)} draws diverged, so the posterior may be "
            "biased. Use tighter priors, or fix a weakly identified parameter."
        ] * bool(self.divergences)
        for fault, fine in (
            ("R-hat is over 1.01", table["r_hat"] <= 1.01),
            ("The effective sample size is under 400", table["ess_bulk"] >= 400),
        ):
            if not fine.all():
                notes.append(f"{fault} for {', '.join(table.index[~fine])}. Take more draws.")
        return notes

    def _overview(self) -> Summary:
        table, (chains, draws) = self.summary(), self._diverging.shape
        facts = {
            "Data": self._data.describe(),
            "Draws": f"{chains} chains of {draws}, with {self.divergences} divergences",
            "Priors": "; ".join(f"{name} ~ {prior}" for name, prior in table.pop("prior").items()),
        }
        table = table.rename(columns={"lower": "2.5%", "upper": "97.5%"}).round({"ess_bulk": 0})
        title = f"Posterior of {type(self._coordinates.template).__name__} with {self.density!r}"
        return Summary(title, facts, [table], self._cautions)

    def apply(self, function: Quantity) -> pd.Series | pd.DataFrame:
        """A JAX function of the model at each draw: a Series, or a column for each value."""
        values = np.asarray(_over_draws(function, self._coordinates, self.draws.to_numpy()))
        table = pd.DataFrame(values, self.draws.index)
        return table[0].rename(None) if values.shape[1] == 1 else table

    def _paths(self, horizon: float | None, models: int, each: int, seed: int) -> pd.DataFrame:
        vectors = self.draws.to_numpy()[np.linspace(0, len(self.draws) - 1, models).astype(int)]
        return forecasts.paths(self._coordinates, vectors, self._data, horizon, each, seed)

    def predictive(
        self, horizon: float | None = None, paths: int = 1000, *, seed: int = 0
    ) -> pd.DataFrame:
        """Paths from the last observation, each from a draw of its own: one column per path."""
        return self._paths(horizon, require_count("paths", paths, 100_000), 1, seed)

    def forecast(
        self,
        horizon: float | None = None,
        quantiles: Sequence[float] = forecasts.QUANTILES,
        *,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The predictive mean and quantiles, laid out as in `Fit.forecast`."""
        return forecasts.of_paths(
            self._paths(horizon, 1000, forecasts.PATHS // 1000, seed), quantiles
        )

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, with each transition's log-likelihood for `arviz.loo`."""
        arviz, shape = extra("arviz", "arviz"), self._diverging.shape
        each = _pointwise(
            self.density, self._coordinates, self.draws.to_numpy(), self._data.transitions()
        )
        return arviz.from_dict(
            posterior={name: self._by_chain(name) for name in self.draws},
            log_likelihood={"x": np.asarray(each)[:, : self._data.nobs].reshape(*shape, -1)},
            sample_stats={"diverging": self._diverging},
            observed_data={"x": self._data.values[1:]},
            dims={"x": ["transition"]},
        )

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from jaxdiff._results import reports

        verdict = " ".join(self._cautions) or "The chains agree, and no draw diverged."
        reports.write_posterior(
            path, verdict, self._overview(), self._data, self.draws, self.forecast
        )


def sample(
    model: Diffusion | type[Diffusion],
    data: Any,
    *,
    dt: Any = None,
    priors: Mapping[str, Any] | None = None,
    density: Density | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
) -> Posterior:
    """Sample the posterior of a model's parameters with the No-U-Turn sampler.

    Args:
        model: As in `fit`, like `data`, `dt` and `fixed`.
        priors: NumPyro distributions by parameter name. The others get weak defaults.
        density: By default the one that `fit` would choose.
        draws: For each chain, after 300 that tune the sampler.
        chains: How many.
        seed: Of the random numbers.
    """
    problem, checked = Problem.of(model, MLE(density), fixed), dataset(data, dt)
    check_values(problem.coordinates.template, jointly=not problem.automatic)
    check_data(problem, checked)
    shape = require_count("chains", chains, 64), require_count("draws", draws, 10**6, least=8)
    coordinates, rows = problem.coordinates, checked.transitions()
    chosen = complete_priors(coordinates, rows, priors or {}, coordinates.names)

    fit = fit_dataset(problem, checked, choose_density=density is None)
    if fit.status in (Status.invalid, Status.not_finite, Status.unresolved, Status.negative_slope):
        raise ModelError(f"There is no likelihood to sample. {fit._cautions[0]}")
    # A prior makes up for a maximum that lies on a boundary, so that is no failure here.
    rough = guide(coordinates, rows)
    start = (
        fit._coordinates
        if fit.converged
        else Coordinates(coordinates.from_vector(rough.start), coordinates.names)
    )
    used = choose_density(fit.model, fit._density)
    # As arrays, so that priors with other numbers share the compiled sampler.
    arrays = jax.tree.map(np.asarray, list(chosen.values()))
    with progress_bar("Sampling", sampler.WARMUP + draws) as advance:
        values, diverging = sampler.run(
            used,
            start,
            arrays,
            Chart.of(rough, chosen),
            rows,
            shape,
            require_seed(seed),
            advance,
        )
    index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    table = pd.DataFrame(values.reshape(len(index), -1), index, list(coordinates.names))
    result = Posterior(table, chosen, used, diverging, start, checked)
    for caution in result._cautions + [note for note in fit._cautions if "approximate" in note]:
        warnings.warn(caution, FitWarning, stacklevel=2)
    return result
