"""Today's curve, from a file."""

from pathlib import Path

import jaxdiff as jd


def read_curve(path: Path | str, percent: bool = False, frequency: int = 1) -> "jd.ZeroCurve":
    """Par yields are taken to have `frequency` coupons a year."""
    from jaxdiff._data.reading.market import curve_points

    years, values, kind = curve_points(path, percent)
    if kind == "par":
        return jd.ZeroCurve.from_par(years, values, frequency=frequency)
    return jd.ZeroCurve(years, values)
