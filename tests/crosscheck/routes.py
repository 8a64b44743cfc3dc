"""The routes. Each takes a row, and yields pairs of numbers that must agree."""

import dataclasses
import functools
import itertools
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxdiff as jd
from tests.crosscheck import paths
from tests.crosscheck.equations import Equations
from tests.crosscheck.gaussian import dense_gaussian
from tests.crosscheck.histories import history_filter
from tests.crosscheck.particles import particle_filter

ERRORS = 4.5  # standard errors: a Monte Carlo estimate is further off once in thousands of times
EXACT = 1e-3  # in a log-likelihood: over the dense Gaussian's own error, summed over the values
APPROXIMATE = 0.05  # in a log-likelihood: what a grid or an expansion may be off by
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


class Comparison(NamedTuple):
    what: str
    found: float
    expected: float
    tolerance: float

    @property
    def excess(self):
        """The gap in tolerances, so that over 1 is a failure. NaN is one too."""
        return np.nan_to_num(abs(self.found - self.expected) / self.tolerance, nan=np.inf)

    def __str__(self):
        return f"{self.what}: {self.found:.6g} for {self.expected:.6g} ± {self.tolerance:.2g}"


sample = functools.cache(paths.sample)


def _reference(row, data):
    """The log-likelihood, its tolerance, and draws of the state at the last date."""
    method = particle_filter if row.particles else dense_gaussian
    method = history_filter if row.histories else method
    total, error, last = method(Equations(row), data.dropna(how="all"))
    assert error < 0.25, f"The particles' error of {error:.2f} is too large to check anything."
    # The particles' substeps are an approximation too.
    return total, ERRORS * error + (2 * APPROXIMATE if row.particles else EXACT) + row.slack, last


def _log_likelihood(row, data):
    data = data.dropna() if row.observed is None else data  # only a filter takes NaN
    observations = jd.Observations(data, covariates=row.covariate_series)
    return float(jd.log_likelihood(row.whole_model, observations, density=row.density))


def likelihood(row):
    data = sample(row)
    yield Comparison("log-likelihood", _log_likelihood(row, data), *_reference(row, data)[:2])


def prices(row):
    # Besides Monte Carlo's error, substeps of 1/50 years leave about 0.1 basis points of yield.
    years = np.array(row.bonds, float)
    expected, errors = paths.bond_prices(row, years)
    found, own = jd.bond_price(row.process, row.start, years, t0=row.t0, standard_error=True)
    tolerances = ERRORS * np.hypot(errors, own) + 1e-5 * years
    for each in zip(years, np.asarray(found), expected, tolerances, strict=True):
        yield Comparison(f"{each[0]:g}-year bond", *each[1:])


def swaption(row):
    """Anchored, by regression: each date's discounts are scaled so that they reprice the curve."""
    dates, rates, row = (
        np.arange(1.0, 4),
        np.array([-0.01, 0, 0.012]),
        dataclasses.replace(row, t0=0),
    )
    discounts, (x, *_) = paths.discounts(row, dates)
    discounts *= (np.exp(-rates * dates) / discounts.mean(axis=1))[:, None]
    gains = np.array([1, -0.023, -1.023]) @ discounts
    x = np.column_stack([np.ones(len(x)), stats.zscore(x)])
    basis = np.einsum("ni,nj,nk->nijk", x, x, x).reshape(len(x), -1)
    gains *= basis @ np.linalg.lstsq(basis, gains / discounts[0])[0] > 0
    model = jd.anchored(row.process, row.start, jd.ZeroCurve(dates, rates))
    found, own = jd.swaption_price(model, row.start, dates=dates, strike=0.023, standard_error=True)
    error = np.hypot(gains.std() / gains.size**0.5, own)
    yield Comparison("swaption", float(found), gains.mean(), ERRORS * error)


def yields(row):
    """The references take a panel's yields from `observe`, so this checks those in turn."""
    years, equations = np.array(row.observed.maturities), Equations(row)
    expected, errors = paths.bond_prices(row, years)
    found = equations.observe(equations.start[None], row.t0)[0]
    tolerances = ERRORS * errors / expected / years + 1e-5
    for each in zip(years, found, -np.log(expected) / years, tolerances, strict=True):
        yield Comparison(f"{each[0]:g}-year yield", *each[1:])


def formulas(row):
    twin, data = dataclasses.replace(row, model=row.formulas), sample(row)
    tolerance = EXACT if row.observed and not row.particles else APPROXIMATE
    yield Comparison("log-likelihood", *(_log_likelihood(r, data) for r in (twin, row)), tolerance)
    for years in row.bonds[-1:]:  # the manual gives 1e-6 for the grid, the least exact method
        both = (float(jd.bond_price(r.process, r.start, years, t0=r.t0)) for r in (twin, row))
        yield Comparison(f"{years:g}-year bond", *both, 1e-5)


def _held(row):
    held = {k: v for k, v in row.values.items() if k not in (row.free, "rates")}
    for (i, j), rate in np.ndenumerate(row.values.get("rates", [[0]])):
        held |= {f"rates[{i},{j}]": rate} if i != j else {}
    if hasattr(row.observed, "noise"):
        held["noise"] = row.observed.noise
    if isinstance(row.observed, jd.Yields) and not hasattr(row.model, "risk_neutral_drift"):
        held["price_of_risk"] = row.whole_model.observed.price_of_risk
    return held


def _call(function, row, data, start=None, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.FitWarning)  # short series earn cautions
        model, observed = (row.model_class, row.observed) if start is None else (start, None)
        settings |= {"initial": row.initial, "covariates": row.covariate_series}
        return function(model, data, fixed=_held(row), observed=observed, **settings)


def _fit(row, data, start=None):
    found = _call(jd.fit, row, data, start)
    assert found.converged, f"The fit's status is {found.status.name}."
    return found


@functools.cache
def _fitted(row):
    """The fit of a row's data, the row at the estimate, and the reference there."""
    found = _fit(row, sample(row))
    estimated = row.at(**{row.free: found.params[row.free]})
    return found, estimated, _reference(estimated, sample(row))


def fit(row):
    """`fit` reads the data and chooses the density by code that `log_likelihood` does not share."""
    found, _, (expected, tolerance, _) = _fitted(row)
    is_exact = row.observed is not None or row.particles or found.accuracy == 0
    yield Comparison(
        "log-likelihood", found.llf, expected, tolerance + APPROXIMATE * (not is_exact)
    )


def _quantiles(row, table, *, risk_neutral=False):
    _, estimated, (_, _, last) = _fitted(row)
    equations = Equations(estimated, risk_neutral=risk_neutral)
    return _shares_below(row, table, sample(row).dropna(how="all"), last, equations)


def _shares_below(row, table, data, last, equations):
    """The share of Euler paths below each quantile of a table with (series, level) as columns."""
    horizons = table.index.to_numpy()
    futures = paths.futures(equations, last, data.index[-1], horizons)
    quantiles = table.to_numpy().reshape(len(horizons), data.shape[1], len(LEVELS))
    # Resampled particles repeat, so a third of them count. 0.003 is for both sides' substeps.
    variance = LEVELS * (1 - LEVELS) * (1 / 20_000 + (1 + 2 * row.particles) / len(last.x))
    tolerances = ERRORS * np.sqrt(variance) + 0.003
    for (h, s, k), quantile in np.ndenumerate(quantiles):
        what = f"share below the quantile of {data.columns[s]} at {horizons[h]:.3g}"
        # A count has mass on its quantile, so the level may lie anywhere within that.
        shares = np.mean(futures[h, :, s] < quantile), np.mean(futures[h, :, s] <= quantile)
        yield Comparison(what, np.clip(LEVELS[k], *shares), LEVELS[k], tolerances[k])


def _future(row, steps):
    """The covariates, with a row for each future date. Such a row has even steps."""
    dates = row.times[-1] + row.steps[0] * np.arange(1, steps + 1)
    return {k: [row.covariates_at(t)[k] for t in dates] for k in row.covariates} or None


def forecast(row):
    table = _fitted(row)[0].forecast(quantiles=LEVELS, covariates=_future(row, 20)).iloc[:8]
    yield from _quantiles(row, table.loc[:, table.columns.get_level_values(-1) != "mean"])


def scenarios(row):
    """Under the risk-neutral measure, where the model has one."""
    is_priced = hasattr(row.model, "risk_neutral_drift")
    measure = "risk-neutral" if is_priced else "physical"
    drawn = _fitted(row)[0].simulate(
        4 * max(row.steps), paths=20_000, measure=measure, covariates=_future(row, 4)
    )
    quantiles = np.quantile(drawn.to_numpy().reshape(len(drawn), -1, 20_000), LEVELS, axis=2)
    table = type(drawn)(np.moveaxis(quantiles, 0, 2).reshape(len(drawn), -1), drawn.index)
    yield from _quantiles(row, table, risk_neutral=is_priced)


def _same_fit(row, what, params, bse, llf, single):
    # Two searches of one likelihood stop far closer than this. Where the likelihood is approximate
    # they may refine it differently, each to within 0.05 standard errors of the exact estimate.
    share, error = 0.1 if single.accuracy else 0.01, single.bse[row.free]
    yield Comparison(f"{what}, estimate", params[row.free], single.params[row.free], share * error)
    yield Comparison(f"{what}, standard error", bse[row.free], error, share * error)
    tolerance = APPROXIMATE if single.accuracy else EXACT
    yield Comparison(f"{what}, log-likelihood", llf, single.llf, tolerance)


def _same_fits(row, fits, tables):
    assert len(fits.params) == len(tables)
    for i, table in enumerate(tables):
        found = fits.params.iloc[i], fits.bse.iloc[i], fits.llf.iloc[i]
        yield from _same_fit(row, f"fit {i}", *found, _fit(row, table))


def fit_each(row):
    """The first table has no gaps and the second is shorter, so neither can stand for both."""
    tables = [sample(dataclasses.replace(row, gaps=()), 1), sample(row).iloc[:-2]]
    yield from _same_fits(row, _call(jd.fit_each, row, tables), tables)


def rolling(row):
    present = sample(row).dropna(how="all")  # a window does not count the other dates
    fits = _call(jd.rolling, row, sample(row), window=len(present) - 3, step=3)
    yield from _same_fits(row, fits, [present.iloc[:-3], present.iloc[3:]])


def warm_start(row):
    single = _fitted(row)[0]
    again = _fit(row, sample(row), single.model)
    yield from _same_fit(row, "from the estimate", again.params, again.bse, again.llf, single)


def lasting(row):
    """A saved fit that is given its last dates by `append` has the likelihood of them all."""
    found, _, (expected, tolerance, _) = _fitted(row)
    data, covariates = sample(row).dropna(how="all"), row.covariate_series
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.FitWarning)
        found.apply(data.iloc[:-3], covariates=covariates).save(path := f"{folder}/fit.jaxdiff")
        loaded = jd.load(path, model=[row.model, row.observed])
        whole = loaded.append(data.iloc[-3:], covariates=covariates)
    yield Comparison("log-likelihood", whole.llf, expected, tolerance + APPROXIMATE)


def predictions(row):
    """Of the last date, from the reference's states at the one before."""
    found, estimated, _ = _fitted(row)
    data = sample(row).dropna(how="all")
    table = found.predictions(quantiles=LEVELS).iloc[-1:].set_axis(np.diff(data.index)[-1:])
    table = table.loc[:, table.columns.get_level_values(-1) != "mean"]
    past = data.iloc[:-1]
    yield from _shares_below(row, table, past, _reference(estimated, past)[2], Equations(estimated))


def kernel(row):
    """The drift and the diffusion, from a long path at short steps."""
    data = sample(dataclasses.replace(row, dates=3000, steps=(0.05,), gaps=(), substeps=2))
    table = jd.kernel_estimate(data.iloc[:, 0], np.quantile(data, [0.2, 0.5, 0.8]))
    for (x, found), name in itertools.product(table.iterrows(), ["drift", "diffusion"]):
        error = (found[f"{name}_upper"] - found[f"{name}_lower"]) / (2 * 1.96)
        expected = float(getattr(row.process, name)(x, 0.0))
        yield Comparison(f"{name} at {x:.3g}", found[name], expected, ERRORS * error)


def routes_of(row):
    """All that apply to a row."""
    found = [likelihood]
    found += [prices, swaption] * bool(row.bonds)
    found += [yields] * (isinstance(row.observed, jd.Yields) and row.observed.kind == "zero")
    found += [formulas] * bool(row.formulas)
    found += [kernel] * row.has_kernel_estimates
    fits = [fit, forecast, scenarios, predictions, lasting, warm_start, fit_each, rolling]
    return found + fits * bool(row.free)


def worst(route, row):
    return max(route(row), key=lambda comparison: comparison.excess)
