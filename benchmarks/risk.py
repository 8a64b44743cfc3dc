"""The S&P 500's value at risk at 99%, over one day and ten: Heston beside GJR-GARCH from `arch`.

It needs `markets/sp500_vix_1990_2022.csv` in the folder `JAXDIFF_TEST_DATA`.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

import jaxdiff as jd
from jaxdiff._inference.breaches import breach_tests

LEVEL = 0.99
START = "2015"
REFIT = 1010  # days, which makes two estimates
PATHS = 10_000


def _gjr(prices: pd.Series, origins: pd.Index, days: int, law: str) -> pd.DataFrame:
    """The same columns as a backtest's, from as many paths and the same samples."""
    returns, rows = 100 * np.log(prices).diff().dropna(), []
    model = arch_model(returns, p=1, o=1, q=1, dist=law)
    model.distribution = type(model.distribution)(seed=0)
    for i, origin in enumerate(origins):
        place = returns.index.get_loc(origin)
        if i % (REFIT // days) == 0:
            params = model.fit(last_obs=place + 1, disp="off").params
        past = arch_model(returns.iloc[: place + 1], p=1, o=1, q=1)
        past.distribution = model.distribution
        paths = past.fix(params).forecast(horizon=days, method="simulation", simulations=PATHS)
        later = prices[origin] * np.exp(paths.simulations.values[-1].sum(axis=1) / 100)
        actual, later = prices.iloc[place + 1 + days], np.sort(later)
        losses, ranks = prices[origin] - later, (np.arange(PATHS) + 0.5) / PATHS
        at_risk = np.quantile(losses, LEVEL, method="weibull")
        crps = 2 * np.mean((later - actual) * ((later > actual) - ranks))
        rows.append([prices[origin] - actual, at_risk, losses[losses > at_risk].mean(), crps])
    return pd.DataFrame(rows, origins, ["loss", "value_at_risk", "expected_shortfall", "crps"])


def _line(name: str, rows: pd.DataFrame, prices: pd.Series) -> str:
    shares = 100 * rows[["value_at_risk", "expected_shortfall", "crps"]].div(prices, axis=0).mean()
    hits = rows["loss"] > rows["value_at_risk"]
    tests = breach_tests(hits.to_numpy(), 1 - LEVEL)
    ratio = (rows["loss"] / rows["expected_shortfall"])[hits].mean()
    return (
        f"  {name:18} VaR {shares.iloc[0]:.2f}%, ES {shares.iloc[1]:.2f}%, "
        f"{hits.sum()} breaches of {len(rows)}, loss/ES {ratio:.2f}, Kupiec {tests.kupiec_p:.3f}, "
        f"Christoffersen {tests.christoffersen_p:.3f}, CRPS {shares.iloc[2]:.3f}%"
    )


def run() -> Iterator[str]:
    file = Path(os.environ.get("JAXDIFF_TEST_DATA", "")) / "markets" / "sp500_vix_1990_2022.csv"
    if not file.exists():
        yield f"Skipped: there is no {file}. Set JAXDIFF_TEST_DATA."
        return
    prices = pd.read_csv(file, index_col="date", parse_dates=True)["sp500"].dropna()
    for days in 1, 10:
        began = time.perf_counter()
        # Without its dates every step is one trading day, as it is for GARCH.
        result = jd.backtest(
            [jd.Heston],
            prices.to_numpy(),
            dt=1 / 252,
            start=int(np.sum(prices.index < START)),
            horizon=days / 252,
            step=days,
            refit=REFIT // days,
            risk=LEVEL,
        )
        heston = result.forecasts.loc["Heston"]
        heston.index = prices.index[heston.index]
        yield f"{days} days ahead, from {START}; Heston took {time.perf_counter() - began:.0f} s"
        yield _line("Heston", heston, prices)
        for law in "normal", "t":
            yield _line(f"GJR-GARCH, {law}", _gjr(prices, heston.index, days, law), prices)
