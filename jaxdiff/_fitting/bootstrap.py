"""The parametric bootstrap: of estimates, and of likelihood ratios on a boundary."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import functools
import math
import statistics
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff._catalogue.laws import Returns
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.result import Status
from jaxdiff._fitting.hypotheses import Surface
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.replication.chunks import Analysis, Experiment, Results
from jaxdiff._inference.replication.engine import MAX_REPLICATIONS, replicate
from jaxdiff._inference.significance import Test, critical_value
from jaxdiff._model.closed_forms import closed_forms, is_valid
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.knots import knots_of, lacks_knots, unplaced, with_knots
from jaxdiff._model.networks import require_no_network
from jaxdiff._model.observed import Noisy
from jaxdiff._model.population import is_population
from jaxdiff._model.structure.facts import dependences
from jaxdiff._model.system import lower, process_of
from jaxdiff._report.summary import Summary, estimates
from jaxdiff._runtime.errors import FitWarning, ModelError, require_count, require_seed
from jaxdiff._runtime.shapes import Data, Floats
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._simulation.futures import replica


def _warn_of_failures(valid: int, count: int) -> None:
    if valid / count < 0.95:
        message = f"{count - valid} of the {count} bootstrap fits failed, and are left out."
        warnings.warn(message, FitWarning, stacklevel=4)


def resample(
    fit: Outcome,
    analysis: Analysis,
    replications: int,
    seed: int,
    executor: concurrent.futures.Executor | None = None,
) -> tuple[Results, np.ndarray]:
    """Analyse series like the data, from its first value. Also says which fits converged."""
    require_no_network(fit.model)
    fit.require_convergence()  # on an edge the bootstrap does not hold
    simulator = replica(fit.model, fit.series, fit.problem.density)
    experiment = Experiment(simulator, [analysis], require_seed(seed))
    replications = require_count("replications", replications, MAX_REPLICATIONS, least=2)
    results = replicate(experiment, replications, executor=executor)
    valid = results["0.status"] == Status.converged
    if valid.sum() < 2:
        raise ModelError("The bootstrap's fits all failed. Use a longer series or a simpler model.")
    _warn_of_failures(int(valid.sum()), valid.size)
    return results, valid


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """Estimates from series that the fitted model made.

    Attributes:
        params: The original estimates.
        estimates: A row for each replication, which is NaN where its fit failed.

    Example:
        >>> bootstrap = fit.bootstrap(64)
        >>> print(bootstrap.bias["kappa"] > 0)
        True
    """

    params: pd.Series
    estimates: pd.DataFrame
    _coordinates: Coordinates | None = None

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def bias(self) -> pd.Series:
        """The mean of the replications' estimates, less the original ones."""
        return self.estimates.mean() - self.params

    @functools.cached_property
    def _correction(self) -> tuple[pd.Series, list[str]]:
        """The corrected estimates, and what must be said of them."""
        values, coordinates = self.params - self.bias, self._coordinates
        notes: list[str] = []
        if coordinates is None:
            return values, notes
        for name, bounds in zip(coordinates.names, coordinates.bounds, strict=True):
            if not bounds.contains(values[name]):
                line = np.asarray(
                    bounds.unconstrain(as_float([self.params[name], *self.estimates[name]]))
                )
                values[name] = float(bounds.constrain(2 * line[0] - np.nanmean(line[1:])))
                notes.append(
                    f"Less its bias, {name} would leave {bounds}. So it is corrected on the scale "
                    "of its logarithm or logit, and remains biased: the sample is too short."
                )
        if not is_valid(coordinates.from_vector(as_float(values))):
            return values * np.nan, ["Less their bias, the estimates are no valid model together."]
        return values, notes

    @property
    def corrected(self) -> pd.Series:
        """The estimates less their bias, inside the model.

        One that would cross a bound is corrected on the scale of its logarithm or logit, and the
        summary says so. If that is no valid model either they are NaN, with a `FitWarning`.
        """
        values, notes = self._correction
        if values.isna().any():
            warnings.warn(notes[0], FitWarning, stacklevel=2)
        return values.copy()

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the replications' estimates."""
        return self.estimates.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Efron's bias-corrected percentile intervals. Profile intervals cover better.

        Args:
            alpha: One less the coverage: 0.05 gives 95% intervals.

        Returns:
            The columns `lower` and `upper`, by parameter.

        Example:
            >>> fit.bootstrap(64).conf_int().shape
            (3, 2)
        """
        normal, z = statistics.NormalDist(), critical_value(alpha)
        rows = {}
        for name, values in self.estimates.dropna().items():
            shift = 2 * normal.inv_cdf(
                ((values < self.params[str(name)]).sum() + 0.5) / (values.size + 1)
            )
            rows[name] = np.quantile(values, [normal.cdf(shift - z), normal.cdf(shift + z)])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])

    def summary(self) -> Summary:
        """The estimates with their bias, corrected values, standard errors and intervals.

        Returns:
            A `Summary`, to print or to show in a notebook.
        """
        corrected, notes = self._correction
        columns = {"estimate": self.params, "bias": self.bias, "corrected": corrected}
        table = pd.DataFrame(columns | {"std. error": self.bse})
        table[["95% lower", "95% upper"]] = self.conf_int()
        count = f"{len(self.estimates.dropna())} valid of {len(self.estimates)}"
        printed = estimates(table, self.bse, ("95% lower", "95% upper"))
        return Summary("Parametric bootstrap", {"Replications": count}, [table], notes, [printed])


def _extras(model: Diffusion) -> tuple[int, ...]:
    _, regimes, observed = lower(model)
    has_heavy_tails = isinstance(observed, Noisy | Returns) and observed.heavy_tails
    spreads = len(model.random) if is_population(model) else 0
    return (
        has_jumps(process_of(model)),
        regimes,
        isinstance(observed, Noisy),
        has_heavy_tails,
        spreads,
    )


def _is_beyond_splines(fit: Outcome, null: Outcome) -> bool:
    """Splines hold Vasicek's model and splines on some of their knots, and no other model."""
    if (knots := knots_of(fit.model)) is None or fit.size != null.size:
        return False
    mine, process = np.asarray(knots), process_of(null.model)
    if (theirs := knots_of(null.model)) is not None:
        if type(process) is type(process_of(fit.model)) and np.array_equal(mine, theirs):
            return False
        is_shared = np.abs(mine[:, None] - np.asarray(theirs)).min(axis=0) < 1e-12 * np.ptp(mine)
        is_held = closed_forms(process).is_piecewise and is_shared.all()
    else:
        known = dependences(process)
        is_held = known.drift_degree <= 1 and known.variance_degree == 0 and not known.uses_time
        is_held &= not has_jumps(process)
    own, other = ((lower(v.model).regimes, type(lower(v.model).observed)) for v in (fit, null))
    return bool(fit.fixed) or not is_held or own != other


def needs_bootstrap(fit: Outcome, null: Outcome) -> bool:
    """Whether the chi-squared law fails: on a boundary, or for a model that is not quite nested."""
    pairs = zip(_extras(fit.model), _extras(null.model), strict=True)
    return any(mine > theirs for mine, theirs in pairs) or _is_beyond_splines(fit, null)


def _afresh(fit: Outcome) -> Problem:
    """With a start from each series, and its own knots too if the data placed the fit's."""
    template, problem = fit.problem.coordinates.template, fit.problem
    template = template if is_population(template) else unplaced(template, fit.series.values)
    return Problem(Coordinates(template, problem.coordinates.names), problem.method, True)


class _Maximum(Analysis):
    def __call__(self, data: Data) -> dict[str, Floats]:
        problem, template = self.problem, self.problem.coordinates.template
        if lacks_knots(template):
            moves = data.moves()
            values = jnp.append(moves.x0[0], jnp.where(moves.weight > 0, moves.x.ravel(), jnp.nan))
            coordinates = Coordinates(with_knots(template, values), problem.coordinates.names)
            problem = dataclasses.replace(problem, coordinates=coordinates)
        result = problem.solve(data)
        # Where the splines' expansion diverges, its value is no likelihood.
        is_void = (knots_of(result.model) is not None) & (result.status == Status.unresolved.value)
        return {"llf": jnp.where(is_void, jnp.nan, result.llf), "status": result.status}


def bootstrapped_ratio(fit: Outcome, null: Outcome, replications: int, seed: int) -> Test:
    """Under the null the larger model seldom converges, but the end of its search serves."""
    Surface.of(null)  # which refuses a fit with no likelihood
    simulator = replica(null.model, null.series, null.problem.density)
    analyses: list[Analysis] = [_Maximum(_afresh(each)) for each in (null, fit)]
    count = require_count("bootstrap", replications, MAX_REPLICATIONS, least=9)
    results = replicate(Experiment(simulator, analyses, require_seed(seed)), count)
    ratios = 2 * (results["1.llf"] - results["0.llf"])
    ratios = ratios[np.isfinite(ratios) & (results["1.status"] != Status.vanishing_diffusion)].clip(
        0
    )
    if ratios.size < count / 2:
        raise ModelError("Most of the bootstrap's fits failed, so there is no p-value.")
    _warn_of_failures(ratios.size, count)
    statistic = max(2 * float(fit.estimate.llf - null.estimate.llf), 0.0)
    return Test(
        statistic, float(np.sum(ratios >= statistic - 1e-6) + 1) / (ratios.size + 1), math.nan
    )
