"""The bias and the coverage of Heston's estimates, from 2,000 daily prices alone."""

import warnings
from collections.abc import Iterator

import numpy as np

import jaxdiff as jd


def run() -> Iterator[str]:
    truth, start = jd.Heston(0.05, 4.0, 0.04, 0.4, -0.6), np.array([100, 0.04])
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        study = jd.study(
            truth, jd.MLE(), n=2000, dt=1 / 252, replications=200, x0=start, observed=jd.Only(0)
        )
    yield str(study.summary())
