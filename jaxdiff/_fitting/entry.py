"""`fit`."""

from __future__ import annotations

from collections.abc import Mapping

from jaxdiff._data.dataset import SeriesLike, dataset
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.problems import build_problem_for
from jaxdiff._fitting.refinement import fit_as_asked
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Measurement
from jaxdiff._report.caution import warn
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.fingerprint import one_job


def fit(
    model: Diffusion | type[Diffusion],
    data: SeriesLike,
    method: Estimator | None = None,
    *,
    dt: Numbers | None = None,
    fixed: Mapping[str, float] | None = None,
    observed: Measurement | None = None,
    clock: str | None = None,
) -> Fit:
    """Fit a model to a series.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        data: A Series with dates, an array or list with `dt`, or `Observations`. The columns of a
            DataFrame go to the states by name, or else by position. States without one are hidden.
        method: The estimator. By default it is maximum likelihood, with the exact density or else
            the cheapest one whose estimate is within 0.05 standard errors of the exact one.
            `JumpCIR` and your own models with jumps try `GMM()` first.
        dt: The time between observations, if not what the dates say.
        fixed: Parameters to hold, such as `{"gamma": 1.5}`.
        observed: What is seen of the state, if not the state itself: `Noisy()`, `Averaged()`,
            `Only(...)`, `Yields()` or a `Measurement` of your own.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.

    Returns:
        The estimates, and the inference that follows from them. A fit that fails comes back with
        `converged` false, after a `FitWarning`.

    Raises:
        DataError: If the data is unusable, or outside the model's domain.
        ModelError: If the model, the method or `fixed` is unusable.

    Example:
        >>> jd.fit(jd.CIR, rates).params.round(3).to_dict()
        {'kappa': 0.144, 'theta': 0.055, 'sigma': 0.063}
    """
    with one_job():
        series = dataset(data, dt, clock, several=True)
        outcome = fit_as_asked(*build_problem_for(series, model, method, fixed, observed), method)
        warn(outcome.cautions())
    return Fit(outcome)
