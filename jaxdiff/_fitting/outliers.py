"""A move so large that it explains why a fit failed, and is likely a mistake in the data."""

from typing import NamedTuple

import numpy as np

from jaxdiff._data.dataset import Dataset, show_date

_WILD = 30  # usual moves
HOPELESS = 150  # no table of a density spans both such a move and the usual ones


class Outlier(NamedTuple):
    size: float  # in usual moves
    text: str


def outlier(series: Dataset) -> Outlier | None:
    """Of a single series. A price or a positive rate must stand out in logarithms as well."""
    if series.values.ndim > 1:
        return None
    values, root = series.values, np.sqrt(series.observations.dt)
    scales = [values, np.log(values)] if np.all(values > 0) else [values]
    moves = [np.abs(np.diff(each)) / root for each in scales]
    usual = [np.quantile(each, 0.9) / 1.645 for each in moves]  # many moves may be exactly 0
    if not min(usual) > 0:
        return None
    sizes = np.min([each / unit for each, unit in zip(moves, usual, strict=True)], axis=0)
    if sizes.max() < _WILD:
        return None
    row = 1 + int(np.argmax(sizes > max(sizes.max() / 2, _WILD)))  # not the move back
    where = (
        f"on {show_date(series.labels[row])}" if series.dated else f"at index {series.labels[row]}"
    )
    text = (
        f"The value {values[row]:g} {where} follows {values[row - 1]:g}, a move of "
        f"{sizes[row - 1]:.0f} times the usual size. If it is a mistake, correct or drop it."
    )
    return Outlier(float(sizes.max()), text)
