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


def dax():
    """The quotes, the curve and the spot, at the whole weeks at which QuantLib's tests price."""
    table = pd.read_csv(data_file("quotes/dax_options_2002-07-05.csv"))
    table = table.assign(expiry=table.days_quantlib / 365, volatility=table.implied_vol)
    given, years = table.groupby("days").zero_rate.first(), table.expiry.unique()
    return table, jd.ZeroCurve(years, np.interp(365 * years, given.index, given)), 4468.17


def calibrated(model, helpers):
    """The sum of its squared errors in volatility, in percentage points."""
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * each.calibrationError()) ** 2 for each in helpers)


def calibrated_to_swaptions(name, curve, quotes):
    """From QuantLib's own default values, with the engines of its example."""
    if name == "G2":
        engine = ql.G2SwaptionEngine(model := ql.G2(curve), 6.0, 16)
    else:
        engine = ql.JamshidianSwaptionEngine(model := ql.HullWhite(curve))
    how = index(curve), months(1), DAYS, DAYS, curve, ql.BlackCalibrationHelper.ImpliedVolError
    helpers = [
        ql.SwaptionHelper(months(expiry), months(tenor), ql.makeQuoteHandle(volatility), *how)
        for expiry, tenor, volatility in quotes[["expiry", "tenor", "volatility"]].to_numpy()
    ]
    for each in helpers:
        each.setPricingEngine(engine)
    return calibrated(model, helpers)
