"""`sample` and `prior_predictive`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from jaxdiff._bayes import replicates, sampler
from jaxdiff._bayes.posterior import Posterior
from jaxdiff._bayes.sampler import Draws
from jaxdiff._bayes.scales import PriorScales, complete_priors, prior_scales
from jaxdiff._data.dataset import SeriesLike
from jaxdiff._data.subjects import checked_data
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.result import Status
from jaxdiff._filters.choice import choose_density, finer
from jaxdiff._filters.columns import padded
from jaxdiff._fitting.data_checks import check_data, check_request
from jaxdiff._fitting.outcome import Outcome
from jaxdiff._fitting.problems import Varying, build_problem_for
from jaxdiff._fitting.refinement import fit_series
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import Measurement
from jaxdiff._report.caution import Concern, warn
from jaxdiff._runtime.errors import ModelError, require_count, require_seed
from jaxdiff._runtime.progress import progress_bar
from jaxdiff._runtime.shapes import Numbers
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._transitions.density import Density, likelihood_of


def _draw(
    fit: Outcome,
    start: Coordinates,
    priors: list[Distribution],
    scales: PriorScales,
    shape: tuple[int, int],
    seed: int,
) -> tuple[Density, Draws]:
    """A posterior is wider than its maximum, so it may need more nodes than the fit did."""
    density, bijector = choose_density(fit.model, fit.problem.density), scales.bijector(priors)
    while True:
        with progress_bar("Sampling", sampler.WARMUP + shape[1]) as advance:
            likelihood = likelihood_of(fit.model, density, fit.data)
            found = sampler.run(likelihood, start, priors, bijector, shape, seed, advance)
        refined = None if found.are_resolved else finer(density)
        if refined is None:
            return density, found
        density = refined


def sample(
    model: Diffusion | type[Diffusion],
    data: SeriesLike,
    *,
    dt: Numbers | None = None,
    priors: Mapping[str, Distribution] | None = None,
    density: Density | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
    separate: Iterable[str] | None = None,
    random: Iterable[str] | None = None,
) -> Posterior:
    """Sample the posterior of a model's parameters with the No-U-Turn sampler.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        data: A series, as `fit` takes it.
        dt: The time between observations, if not what the dates say.
        priors: NumPyro distributions by parameter name. The others get weak defaults.
        density: By default the one that `fit` would choose.
        fixed: Parameters to hold, by name.
        draws: The number of draws in each chain, after 300 that tune the sampler.
        chains: The number of chains.
        seed: The seed of the random numbers.
        observed: What is seen of the state, if not the state itself. Hidden states are integrated
            out.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.
        separate: With subjects, the parameters of which each has its own.
        random: With subjects, the parameters that are normal across them, on their unbounded scale.

    Returns:
        The draws, with their diagnostics and forecasts.

    Example:
        >>> posterior = jd.sample(jd.Vasicek, rates)
        >>> round(float(posterior.draws["sigma"].median()), 3)
        0.018
    """
    problem, series = build_problem_for(
        checked_data(data, dt, clock, covariates, varies=bool(separate or random)),
        model,
        MLE(density),
        fixed,
        observed,
        initial,
        varying=Varying(separate, random),
    )
    check_request(problem, series)
    shape = require_count("chains", chains, 64), require_count("draws", draws, 10**6, least=8)
    coordinates = problem.coordinates
    scales = prior_scales(coordinates, padded(coordinates.template, series.observations))
    chosen = complete_priors(coordinates, lambda: scales, priors or {}, coordinates.names)

    fit = fit_series(problem, series, density_is_open=density is None)
    if fit.status in (Status.invalid, Status.not_finite, Status.unresolved, Status.negative_slope):
        raise ModelError(f"There is no likelihood to sample. {fit.failure}")
    # A prior makes up for a maximum that lies on a boundary, so that is no failure here.
    rough = np.asarray(scales.start)
    vector = np.where(fit.bse.notna(), fit.params, rough)
    start = Coordinates(coordinates.from_vector(as_float(vector)), coordinates.names)
    used, found = _draw(fit, start, list(chosen.values()), scales, shape, require_seed(seed))
    table = found.table(list(coordinates.names))
    cautions = fit.cautions()
    strays = tuple(c for c in cautions if c.concern is Concern.strays)
    result = Posterior(table, chosen, used, found, start, series, strays)
    warn(result._cautions + [c for c in cautions if c.concern is Concern.inaccurate])
    return result


def prior_predictive(
    model: Diffusion | type[Diffusion],
    data: SeriesLike,
    *,
    dt: Numbers | None = None,
    priors: Mapping[str, Distribution] | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 500,
    seed: int = 0,
    observed: Measurement | None = None,
    initial: str | None = None,
    clock: str | None = None,
    covariates: Any = None,
    separate: Iterable[str] | None = None,
    random: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Simulate series like the data, each with parameters that are drawn from the priors.

    Nothing is fitted. The data gives the dates, the gaps, the start and the default priors' scales.

    Args:
        model: A class, or an instance for its constants.
        data: A series, as `fit` takes it.
        dt: The time between observations, if not what the dates say.
        priors: NumPyro distributions by parameter name. The others get the defaults of `sample`.
        fixed: Parameters to hold, by name.
        draws: The number of series.
        seed: The seed of the random numbers.
        observed: What is seen of the state, if not the state itself.
        initial: `"stationary"` or `"diffuse"`: how the hidden states start, as in `StateSpace`.
        clock: `"calendar"` or `"trading"`, if not the one that the dates suggest.
        covariates: A DataFrame or a mapping by name, for the fields that `covariate` declares.
        separate: With subjects, the parameters of which each has its own.
        random: With subjects, the parameters that are normal across them, on their unbounded scale.

    Returns:
        A table laid out as that of `Posterior.replicate`.

    Example:
        >>> jd.prior_predictive(jd.Vasicek, rates, draws=100).shape
        (196, 100)
    """
    problem, series = build_problem_for(
        checked_data(data, dt, clock, covariates, varies=bool(separate or random)),
        model,
        MLE(),
        fixed,
        observed,
        initial,
        varying=Varying(separate, random),
    )
    free, count = problem.coordinates, replicates.checked_count(draws, series)
    check_data(free.template, series)
    chosen = complete_priors(
        free,
        lambda: prior_scales(free, padded(free.template, series.observations)),
        priors or {},
        free.names,
    )
    vectors = replicates.prior_draws(chosen, count, seed)
    values = replicates.replicates(free, vectors, series, problem.density, seed)
    return replicates.as_table(values, series)
