"""The parametric bootstrap."""

import concurrent.futures
import dataclasses
import statistics
import warnings

import numpy as np
import pandas as pd

from jaxdiff._errors import FitWarning, ModelError, require_count, require_seed
from jaxdiff._estimators.status import Status
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.significance import critical_value
from jaxdiff._replication.chunks import Analysis, Experiment, Results
from jaxdiff._replication.engine import MAX_REPLICATIONS, replicate
from jaxdiff._report.summary import Summary


def resample(
    fit: Outcome,
    analysis: Analysis,
    replications: int,
    seed: int,
    executor: concurrent.futures.Executor | None = None,
) -> tuple[Results, np.ndarray]:
    """Analyse series like the data, from its first value. Also says which fits converged."""
    simulator = fit.family.simulator(fit.model, fit.series)
    experiment = Experiment(simulator, [analysis], require_seed(seed))
    replications = require_count("replications", replications, MAX_REPLICATIONS, least=2)
    results = replicate(experiment, replications, executor=executor)
    valid = results["0.status"] == Status.converged
    if valid.sum() < 2:
        raise ModelError("The bootstrap's fits all failed. Use a longer series or a simpler model.")
    if valid.mean() < 0.95:
        message = f"{np.sum(~valid)} of the {valid.size} bootstrap fits failed, and are left out."
        warnings.warn(message, FitWarning, stacklevel=3)
    return results, valid


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """Estimates from series that the fitted model made.

    Attributes:
        params: The original estimates.
        estimates: A row for each replication, which is NaN where its fit failed.
    """

    params: pd.Series
    estimates: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def bias(self) -> pd.Series:
        return self.estimates.mean() - self.params

    @property
    def corrected(self) -> pd.Series:
        """The estimates less their bias. In a short sample that can cross a bound."""
        return self.params - self.bias

    @property
    def bse(self) -> pd.Series:
        return self.estimates.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Efron's bias-corrected percentile intervals. Profile intervals cover better."""
        normal, z = statistics.NormalDist(), critical_value(alpha)
        rows = {}
        for name, values in self.estimates.dropna().items():
            shift = 2 * normal.inv_cdf(
                ((values < self.params[str(name)]).sum() + 0.5) / (values.size + 1)
            )
            rows[name] = np.quantile(values, [normal.cdf(shift - z), normal.cdf(shift + z)])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])

    def summary(self) -> Summary:
        columns = {"estimate": self.params, "bias": self.bias, "corrected": self.corrected}
        table = pd.DataFrame(columns | {"std. error": self.bse})
        table[["95% lower", "95% upper"]] = self.conf_int()
        count = f"{len(self.estimates.dropna())} valid of {len(self.estimates)}"
        return Summary("Parametric bootstrap", {"Replications": count}, [table], [])
