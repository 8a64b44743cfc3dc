"""A fitted model against the kernel estimates of its drift and its diffusion."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff._fitting.bootstrap import resample
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._inference.kernel import distances
from jaxdiff._inference.replication.chunks import Analysis
from jaxdiff._model.covariates import schedules_in
from jaxdiff._model.diffusion import name_of
from jaxdiff._model.jumps import local_moments
from jaxdiff._model.system import lower
from jaxdiff._runtime.errors import DataError, ModelError, require_count
from jaxdiff._runtime.shapes import Data, Floats
from jaxdiff._runtime.tracing.compiled import compiled

_MOST_VALUES = 2 * 10**7  # in all simulated series together

_rates = compiled(local_moments)


class _Refit(Analysis):
    def __call__(self, data: Data) -> dict[str, Floats]:
        result = self.problem.solve(data)
        rates = local_moments(result.model, data.x0, data.t0)
        return {"status": result.status, "values": jnp.append(data.x0[0], data.x), "rates": rates}


def kernel_test(fit: Outcome, bootstrap: int, seed: int) -> pd.DataFrame:
    series, count = fit.series, fit.series.nobs
    if not lower(fit.model).is_plain or series.lasts.size > 1 or schedules_in(fit.model):
        raise ModelError(
            "Kernel estimates are of one series that shows one state exactly, with no covariates. "
            f"Test {name_of(fit.model)} by goodness_of_fit()."
        )
    if fit.origin:
        raise ModelError("This test needs the estimates' own sample. Fit this data anew.")
    require_count("bootstrap", bootstrap, max(_MOST_VALUES // count, 19), least=19)
    values, times = np.asarray(series.values), np.asarray(series.observations.times)
    dt = np.asarray(series.observations.dt)
    observed = distances(values, dt, np.asarray(_rates(fit.model, values[:-1], times[:-1])))
    if np.isnan(observed).any():
        raise DataError(
            f"{count + 1} values are too few for kernel estimates. Use a longer series."
        )
    results, valid = resample(fit, _Refit(fit.problem), bootstrap, seed)
    rows = zip(results["0.values"][valid], results["0.rates"][valid], strict=True)
    others = np.array([distances(x[: count + 1], dt, rates[:, :count]) for x, rates in rows])
    pvalues = (np.sum(~(others < observed), axis=0) + 1) / (len(others) + 1)
    return pd.DataFrame({"statistic": observed, "pvalue": pvalues}, ["drift", "diffusion"])
