"""The Monte Carlo tables of Zhou (2003) and of Overbeck and Rydén (1997), beside ours."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd

# Zhou's Table 1, n = 1,000: parameters, step, and the bias and RMSE of the MLE of κ, θ and σ.
# The last pair is for the GMM estimate of κ. It is not the printed one but that of an independent
# NumPy implementation iterated to the end, over 400 replications.
ZHOU = {
    "a": ((0.5, 0.06, 0.15), 1 / 12,
          (0.0489, 0.1344), (0.0006, 0.0080), (0.0002, 0.0034), (0.086, 0.167)),
    "b": ((0.5, 0.06, 0.22), 1 / 12,
          (0.0597, 0.1413), (-0.0003, 0.0114), (0.0001, 0.0054), (0.141, 0.225)),
    "c": ((0.5, 0.06, 0.03), 1 / 12,
          (0.0438, 0.1299), (0.0001, 0.0016), (0.0002, 0.0007), (0.064, 0.146)),
    "d": ((0.4, 0.06, 0.15), 1 / 12,
          (0.0458, 0.1210), (0.0008, 0.0102), (0.0001, 0.0035), (0.087, 0.163)),
    "e": ((5.0, 0.06, 0.15), 1 / 12,
          (0.0151, 0.4630), (0.0001, 0.0008), (0.0000, 0.0043), (0.20, 0.54)),
    "f": ((0.5, 0.06, 0.15), 2,
          (0.0013, 0.0430), (0.0004, 0.0018), (0.0004, 0.0056), (0.056, 0.100)),
}  # fmt: skip

# Overbeck and Rydén's Tables 1 to 3 and 6 to 8, n = 1,000 and 250 replications: a, b and σ of the
# matching CIR model, then the mean and standard deviation of b by LSE, MLE, BSE and MQLE.
OVERBECK_RYDEN = {
    "A": ((0.03, -0.5, 0.08),
          (-0.5124, 0.0467), (-0.5211, 0.0436), (-0.5067, 0.0434), (-0.5087, 0.0433)),
    "B": ((0.1, -2.5, 0.2),
          (-2.7275, 0.5309), (-2.8335, 1.2474), (-2.7337, 0.6993), (-2.8489, 1.5892)),
    "C": ((0.025, -0.5, 0.25),
          (-0.5682, 0.0693), (-0.5509, 0.0533), (-0.5922, 0.3535), (-0.5542, 0.0579)),
    "D": ((0.03, -0.5, 0.08),
          (-0.5089, 0.0570), (-0.5576, 0.0492), (-0.5047, 0.0507), (-0.5054, 0.0507)),
    "E": ((0.1, -2.5, 0.2),
          (-2.6438, 0.6086), (-3.0346, 1.6158), (-2.6752, 0.7048), (-2.8142, 1.7235)),
    "F": ((0.025, -0.5, 0.25),
          (-0.7882, 0.2273), (-1.0493, 0.1284), (-0.5391, 0.1324), (-0.5527, 0.1457)),
}  # fmt: skip
CASES = [f"Zhou ({k})" for k in ZHOU] + [f"Overbeck and Rydén {k}" for k in OVERBECK_RYDEN]


def _zhou(scenario: str, replications: int) -> tuple[pd.DataFrame, np.ndarray, int]:
    truth, dt, *published = ZHOU[scenario]
    methods = {"MLE": jd.MLE(), "GMM": jd.GMM()}
    table = jd.study(jd.CIR(*truth), methods, n=1000, dt=dt, replications=replications).table()
    bias, rmse = np.transpose(published)
    return (
        table.iloc[:4],
        np.array([table["true"].iloc[:4] + bias, np.sqrt(rmse**2 - bias**2)]),
        400,
    )


def _overbeck_ryden(case: str, replications: int) -> tuple[pd.DataFrame, np.ndarray, int]:
    (a, b, sigma), *published = OVERBECK_RYDEN[case]
    truth: jd.Diffusion = jd.CIR(-b, -a / b, sigma)
    if case in "DEF":  # as noisy at the mean, but the fitted CIR model is wrong
        truth = jd.BrennanSchwartz(-b, -a / b, sigma / (-a / b) ** 0.5)
    methods = {
        "LSE": jd.LeastSquares(),
        "MLE": jd.MLE(),
        "BSE": jd.LeastSquares("diffusion"),
        "MQLE": jd.LeastSquares("quasi"),
    }
    result = jd.study(
        truth,
        methods,
        n=1000,
        dt=1,
        replications=replications,
        model=jd.CIR,
        derived={"b": lambda m: -m.kappa},
    )
    return result.table().xs("b", level="parameter", drop_level=False), np.transpose(published), 250


def compare(case: str, replications: int = 512) -> pd.DataFrame:
    """Our means and the published ones, with their distance `z` in joint Monte Carlo errors."""
    run_case = _zhou if case.startswith("Zhou") else _overbeck_ryden
    table, (mean, sd), count = run_case(case.split()[-1].strip("()"), replications)
    error = np.sqrt(table["bias_mcse"] ** 2 + sd**2 / count + 5e-5**2)  # and the paper's rounding
    ours = table[["valid", "mean", "sd"]]
    return ours.assign(published_mean=mean, published_sd=sd, z=(table["mean"] - mean) / error)


def run() -> Iterator[str]:
    for case in CASES:
        with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
            yield f"{case}\n{compare(case).to_string(float_format='%.4g')}"
