"""QuantLib on plain years: 30/360 from the first of a month, with no holidays."""

import numpy as np
import pandas as pd
import QuantLib as ql

import jaxdiff as jd
from tests.support import data_file

TODAY = ql.Date(1, 1, 2013)
DAYS, CALENDAR = ql.Thirty360(ql.Thirty360.BondBasis), ql.NullCalendar()


def months(years):
    return ql.Period(round(12 * years), ql.Months)


def handle(curve, years=62):
    """It has the curve's discount factor in every month."""
    ql.Settings.instance().evaluationDate = TODAY
    times = np.arange(12 * years) / 12
    dates, factors = [TODAY + months(t) for t in times], np.asarray(curve.discount(times))
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors.tolist(), DAYS))


def index(curve):
    how = ql.EURCurrency(), CALENDAR, ql.Unadjusted, False, DAYS, curve
    return ql.IborIndex("year", months(1), 0, *how)


def swaption(curve, expiry, tenor, strike, kind="payer"):
    start = TODAY + months(expiry)
    rules = ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Forward, False
    dates = ql.Schedule(start, start + months(tenor), months(1), CALENDAR, *rules)
    side = ql.Swap.Payer if kind == "payer" else ql.Swap.Receiver
    swap = ql.VanillaSwap(side, 1.0, dates, strike, DAYS, dates, index(curve), 0.0, DAYS)
    return ql.Swaption(swap, ql.EuropeanExercise(start))


def euro_curve():
    table = pd.read_csv(data_file("quotes/eur_discount_2012-11-14.csv"))[1:]
    return jd.ZeroCurve(table.years, -np.log(table.discount) / table.years)


def euro_swaptions():
    table = pd.read_csv(data_file("quotes/eur_swaptions_2012-11-14.csv"), index_col=0)
    table = table.rename_axis(columns="tenor").stack().rename("volatility").reset_index()
    for name in "expiry", "tenor":
        table[name] = [int(text[:-1]) / (12 if "M" in text else 1) for text in table[name]]
    return table
