"""A table of quotes, checked and turned into options."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff._catalogue.zero_curve import ZeroCurve
from jaxdiff._data.inputs import as_numbers
from jaxdiff._pricing.market import Legs, PriceMarket, RatesMarket, Swaps, in_groups
from jaxdiff._runtime.errors import DataError

MOST_QUOTES, LONGEST = 5000, 120
_COLUMNS = "instrument", "expiry", "tenor", "strike", "dividend", "volatility"


def _refuse(table: pd.DataFrame, is_bad: Any, text: str) -> None:
    """`text` may name the columns in braces."""
    for place in np.flatnonzero(is_bad)[:1]:
        row = table.iloc[place].to_dict()
        raise DataError(f"In the quote {table.index[place]!s:.40}, {text.format(**row)}")


def _require_decimals(volatilities: pd.Series, quote: str, spot: float | None) -> None:
    usual = volatilities.median()
    if quote == "black" and usual > 3:
        raise DataError(
            f"The volatilities are around {usual:.3g}, which looks like percent. Give decimals: "
            "divide by 100, or read the file with --percent."
        )
    if quote == "normal" and usual > (2 * spot if spot else 0.08):
        raise DataError(
            f"Normal volatilities around {usual:.3g} look like percent, basis points or Black's. "
            'Give decimals, such as 0.0075 for 75 basis points, or say quote="black".'
        )
    if quote == "black" and not spot and volatilities.max() < 0.025:
        raise DataError(
            f"The volatilities are around {usual:.3g}, which looks like normal ones and not "
            'Black\'s. Say quote="normal".'
        )


def checked(quotes: Any, quote: str, spot: float | None) -> pd.DataFrame:
    """With only the columns that are used."""
    if not isinstance(quotes, pd.DataFrame | Mapping | list):
        raise DataError(f"The quotes must be a DataFrame with a row for each, not {quotes!r:.60}.")
    try:
        table = pd.DataFrame(quotes).rename(columns=lambda name: str(name).strip().lower())
    except ValueError as error:
        raise DataError(f"The quotes make no table with a row for each: {error}.") from error
    if {"weight", "weights"} & set(table):
        raise DataError("Quotes take no weights. Repeat a row to make it count more.")
    needed = "expiry", "volatility", "strike" if spot else "tenor"
    for name in (name for name in needed if list(table.columns).count(name) != 1):
        other = " For options on a price, give spot=." * (name == "tenor")
        raise DataError(
            f"The quotes need one column {name!r}, and have {', '.join(table.columns[:20])}.{other}"
        )
    for name in {"tenor", "instrument"} & set(table) if spot else {"dividend"} & set(table):
        raise DataError(f"The column {name!r} does not go {'with' if spot else 'without'} spot=.")
    if not 0 < len(table) <= MOST_QUOTES:
        raise DataError(
            f"A calibration takes from 1 to {MOST_QUOTES:,} quotes, not {len(table):,}."
        )
    table = table[[name for name in _COLUMNS if name in table]].copy()
    for name in table.columns.drop("instrument", errors="ignore"):
        table[name] = as_numbers(table[name], f"values in the column {name!r}")
    is_cap = np.zeros(len(table), bool)
    if "instrument" in table:
        table["instrument"] = table["instrument"].fillna("").astype(str).str.strip().str.lower()
        table["instrument"] = table["instrument"].replace("", "swaption")
        known = table["instrument"].isin(["swaption", "cap", "floor"])
        _refuse(table, ~known, "the instrument {instrument!r:.40} is no swaption, cap or floor.")
        is_cap = (table["instrument"] != "swaption").to_numpy()
    for name in needed:
        is_positive = (table[name] > 0) | (is_cap & (table[name] == 0) & (name == "expiry"))
        is_right = is_positive & np.isfinite(table[name])
        _refuse(table, ~is_right, f"the {name} is {{{name}:g}}, and must be a positive number.")
    end = table["expiry"] + table.get("tenor", 0)
    _refuse(table, end > LONGEST, f"the end is over {LONGEST} years away. Give times in years.")
    _require_decimals(table["volatility"], quote, spot)
    return table


def of_a_price(table: pd.DataFrame, curve: ZeroCurve, spot: float, quote: str) -> PriceMarket:
    expiry, strike = table["expiry"].to_numpy(), table["strike"].to_numpy()
    dividends = table["dividend"].to_numpy() if "dividend" in table else 0 * expiry
    _refuse(
        table, ~(np.abs(dividends) < 0.5), "the dividend {dividend:g} must be a yearly decimal."
    )
    if not 0.2 < np.median(strike) / spot < 5:
        raise DataError(
            f"The strikes are around {np.median(strike):g}, and the spot is {spot:g}. Give both as "
            "prices."
        )
    rates = np.asarray(curve.rate(expiry))
    forward = spot * np.exp((rates - dividends) * expiry)
    signs = np.where(strike < forward, -1.0, 1.0)
    legs = Legs(np.arange(len(table)), expiry, forward, strike, np.exp(-rates * expiry), signs)
    _, firsts, rows = np.unique(np.c_[expiry, dividends], True, True, axis=0)
    columns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    strikes = _padded([strike[rows == i] for i in range(firsts.size)])
    terms = expiry[firsts, None], strikes, rates[firsts, None], dividends[firsts, None]
    volatilities = table["volatility"].to_numpy()
    return PriceMarket(volatilities, legs, quote, np.asarray(spot), terms, (rows, columns))


def _padded(schedules: list[np.ndarray]) -> np.ndarray:
    sizes = np.array([each.size for each in schedules])
    places = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    return np.concatenate(schedules)[places + (np.cumsum(sizes) - sizes)[:, None]]


def _schedules(table: pd.DataFrame, frequency: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each leg's quote, and its dates. They count back from the end."""
    owners, found = [], []
    kinds = table["instrument"] if "instrument" in table else ["swaption"] * len(table)
    for i, (kind, expiry, tenor) in enumerate(zip(kinds, table.expiry, table.tenor, strict=True)):
        count = max(math.ceil(tenor * frequency - 0.02), 1)
        dates = expiry + np.append(0, tenor - np.arange(count)[::-1] / frequency)
        own = (
            [dates] if kind == "swaption" else [dates[k : k + 2] for k in range(count) if dates[k]]
        )
        owners += [i] * len(own)
        found += own
    is_set = np.bincount(owners, minlength=len(table)) == 0
    _refuse(table, is_set, "the cap's only period is set today, so it has no volatility.")
    return np.array(owners), found


def of_rates(table: pd.DataFrame, curve: ZeroCurve, frequency: int, quote: str) -> RatesMarket:
    owner, schedules = _schedules(table, frequency)
    times = _padded(schedules)
    unique, inverse = np.unique(times, return_inverse=True)
    bonds = np.asarray(curve.discount(unique))[inverse].reshape(times.shape)
    annuity, floating = np.sum(np.diff(times) * bonds[:, 1:], axis=1), bonds[:, 0] - bonds[:, -1]
    at_the_money = np.bincount(owner, floating) / np.bincount(owner, annuity)
    strike = table["strike"].to_numpy() if "strike" in table else at_the_money
    strike, forward = np.where(np.isnan(strike), at_the_money, strike), floating / annuity
    _refuse(table, np.abs(strike) > 0.5, "the strike looks like percent. Give rates as decimals.")
    if quote == "black":
        is_negative = np.bincount(owner, forward <= 0) + (strike <= 0)
        _refuse(
            table,
            is_negative,
            "the forward rate or the strike is negative, or zero, where Black's volatility has no "
            'meaning. Give normal volatilities, with quote="normal".',
        )
    sign = np.where(strike < at_the_money, -1.0, 1.0)[owner]
    amounts = np.column_stack([np.ones(len(times)), -strike[owner, None] * np.diff(times)])
    amounts[np.arange(len(times)), times.argmax(axis=1)] -= 1
    amounts *= sign[:, None]

    _, firsts, places = np.unique(
        np.hstack([times, amounts]).round(12), axis=0, return_index=True, return_inverse=True
    )
    groups, swaps = in_groups([schedules[i] for i in firsts]), []
    for rows in (firsts[group] for group in groups):
        width = max(schedules[i].size for i in rows)
        swaps.append(Swaps(*(v[rows, :width] for v in (times, amounts, amounts * bonds))))
    places = np.argsort(np.concatenate(groups))[places.ravel()]
    legs = Legs(owner, times[:, 0], forward, strike[owner], annuity, sign)
    return RatesMarket(table["volatility"].to_numpy(), legs, quote, curve, tuple(swaps), places)
