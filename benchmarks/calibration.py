"""Sizes of the tests and coverage of the intervals, at CIR(0.5, 0.06, 0.15) with 1,000 months."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxdiff as jd

TRUTH = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}


def _outcomes(path: np.ndarray, seed: int) -> dict[str, float]:
    fit, null = jd.fit(jd.CIR, path, dt=1 / 12), {"sigma": TRUTH["sigma"]}
    tests = {"likelihood ratio": fit.lr_test, "Wald": fit.wald_test, "score": fit.score_test}
    row = {f"rejects: {name} on sigma": test(null).pvalue < 0.05 for name, test in tests.items()}
    # With 19 replications a bootstrap test at 5% is exact, if less powerful than with more.
    for kind, count in ("tabulated", 0), ("bootstrap", 19):
        pvalues = fit.goodness_of_fit(bootstrap=count, seed=seed)["pvalue"]
        row |= {f"rejects: {kind} {name}": p <= 0.05 for name, p in pvalues.items()}
    row["rejects: J"] = jd.fit(jd.CIR, path, jd.GMM(), dt=1 / 12).j_test.pvalue < 0.05
    bootstrap = fit.bootstrap(128, seed=seed)
    for name, value in TRUTH.items():
        # The profile interval holds exactly the values that the likelihood ratio accepts.
        row[f"covers: profile {name}"] = fit.lr_test({name: value}).pvalue > 0.05
        for kind, ends in ("Wald", fit.conf_int()), ("bootstrap", bootstrap.conf_int()):
            row[f"covers: {kind} {name}"] = ends["lower"][name] < value < ends["upper"][name]
    estimates = {"estimate": fit.params, "corrected": bootstrap.corrected}
    return row | {f"bias of kappa: {k}": v["kappa"] - TRUTH["kappa"] for k, v in estimates.items()}


def run(replications: int = 1000) -> Iterator[str]:
    paths = jd.simulate(
        jd.CIR(**TRUTH), jax.random.key(2024), n=1000, dt=1 / 12, paths=replications
    )
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        rows = pd.DataFrame([_outcomes(np.asarray(x), i) for i, x in enumerate(paths)], dtype=float)
    yield rows.agg(["mean", "sem"]).T.sort_index().to_string(float_format="%.4f")
