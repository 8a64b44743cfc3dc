"""The table. For a new feature, name it in `features.py` and add rows until the test passes."""

import equinox as eqx
import jax
import numpy as np

import jaxdiff as jd
from tests.crosscheck import models
from tests.crosscheck.row import Row

RATE = {"kappa": 1.0, "theta": 0.05, "sigma": 0.02}
FAST = RATE | {"kappa": 8.0}  # speed * step is 2 at the usual step
ROOT = {"kappa": 0.8, "theta": 0.06, "sigma": 0.08}
JUMPS = RATE | {"intensity": 1.5, "mean": 0.01, "spread": 0.015}
SEASONS = {"kappa": 4.0, "theta": 0.05, "trend": 0.0, "sine": 0.03, "cosine": 0.01, "sigma": 0.01}
TWO = {"kappa": 3.0, "theta": 0.05, "sigma": 0.015}
HESTON = {"mu": 0.05, "kappa": 3.0, "theta": 0.04, "sigma": 0.35, "rho": -0.6}
BATES = HESTON | {"intensity": 12.0, "mean": -0.02, "spread": 0.04}
LOGS = {"kappa": 1.0, "theta": 1.0, "sigma": 0.8}
AFNS = {"kappa": [0.2, 0.5, 1.2], "theta": [0.06, -0.02, 0], "sigma": [0.006, 0.011, 0.025]}
SPLINES = {"mu": [0.04, 0.0, -0.03], "sigma": [0.015, 0.02, 0.022]}
STRAIGHT = {"mu": [0.03, 0.0, -0.04], "sigma": [0.02, 0.02, 0.02]}
REGIMES = {"sigma": [0.015, 0.035], "rates": [[0, 0.8], [1.5, 0]]}
NET = eqx.nn.MLP("scalar", "scalar", 8, 1, jax.nn.tanh, key=jax.random.key(0))
LINEAR_NET = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(0))
LINEAR_NET = eqx.tree_at(lambda net: net.weight, LINEAR_NET, jax.numpy.array([[-0.4]]))

UNEVEN = (0.25, 0.4, 0.25, 0.6, 0.3)
DATES = (np.s_[5], np.s_[11:13])  # whole dates are missing
RAGGED = (np.s_[:4, 1], np.s_[7, 0], np.s_[12], np.s_[-1, 1])
YIELDS = {"maturities": [0.5, 2, 7], "noise": 0.001}

# At steps of 0.25 it changes at dates, twice in one step, in a gap, and at dates after the last.
POLICY = {0: 0.01, 0.5: 0.03, 0.8: -0.01, 0.93: 0.02, 1.3: 0.0, 2.9: 0.04, 4.1: 0.01, 5.75: 0.03}
POLICY |= {6.0: -0.02, 6.5: 0.02, 7.25: 0.0}


def _every(step, *values):
    """A covariate that takes these values in turn."""
    return {step * i: values[i % len(values)] for i in range(round(12 / step))}


_positive = {"positive": ["kappa", "sigma"]}
_reverting = "kappa*(theta - x)"
VasicekFormula = jd.from_formulas(_reverting, "sigma", **_positive)
CIRFormula = jd.from_formulas(_reverting, "sigma*sqrt(x)", **_positive)
JumpFormula = jd.from_formulas(_reverting, "sigma", jump_size="normal(mean, spread)", **_positive)
SeasonalFormula = jd.from_formulas(
    "kappa*(theta + trend*t + sine*sin(2*pi*t) + cosine*cos(2*pi*t) - x)", "sigma", **_positive
)
HestonFormula = jd.from_formulas(
    {"price": "mu*price", "variance": "kappa*(theta - variance)"},
    {
        "price": "sqrt(variance)*price",
        "variance": ["rho*sigma*sqrt(variance)", "sqrt(1 - rho^2)*sigma*sqrt(variance)"],
    },
    **_positive,
)
BatesFormula = jd.from_formulas(
    {"price": "mu*price", "variance": "kappa*(theta - variance)"},
    {
        "price": "sqrt(variance)*price",
        "variance": ["rho*sigma*sqrt(variance)", "sqrt(1 - rho^2)*sigma*sqrt(variance)"],
    },
    jump_size={"price": "log-normal(mean, spread)"},
    **_positive,
)
Dose = jd.from_formulas("4.02*ka/volume*exp(-ka*t) - ke*x", "sigma", positive=["sigma"])

# fmt: off
ROWS = [
    # One state that is seen exactly.
    Row("fast", jd.Vasicek, FAST, 0.05, steps=UNEVEN, gaps=DATES, substeps=32, free="sigma",
        bonds=(1, 5)),
    Row("fast-formula", VasicekFormula, FAST, 0.05, substeps=32, density=jd.FokkerPlanck(),
        slack=0.05, free="sigma"),  # the slack is for the grid
    Row("cir", jd.CIR, ROOT, 0.04, particles=True, bonds=(1, 10), formulas=CIRFormula,
        has_kernel_estimates=True),
    Row("shifted-cir", models.ShiftedCIR, ROOT, 0.04, particles=True, bonds=(1, 10)),
    Row("kinked", models.Kinked, RATE, 0.05, particles=True, density=jd.FokkerPlanck(),
        free="sigma", bonds=(1, 5)),
    Row("splines", models.Splines, SPLINES, 0.05, particles=True, bonds=(1, 5)),
    Row("seasonal", jd.SeasonalVasicek, SEASONS, 0.05, t0=10.1, steps=UNEVEN, free="sigma",
        bonds=(0.6, 5)),
    Row("jumps", jd.JumpVasicek, JUMPS, 0.05, particles=True, steps=UNEVEN, gaps=DATES,
        free="sigma", bonds=(1, 5), formulas=JumpFormula),
    Row("network", models.Neural, {"net": NET, "sigma": 0.02}, 0.05, particles=True, bonds=(1, 5),
        has_kernel_estimates=True),
    Row("mixed-in-jumps", models.Spiky, RATE, 0.05, particles=True, bonds=(1, 5)),

    # Regimes.
    Row("fast-regimes", jd.Vasicek, FAST | REGIMES, 0.05, switches=("sigma",), particles=True,
        substeps=32, free="theta"),
    Row("seasonal-regimes", jd.SeasonalVasicek, SEASONS | REGIMES, 0.05, switches=("sigma",),
        particles=True, t0=2.1, steps=UNEVEN, gaps=DATES, free="theta"),
    Row("priced-regimes", models.Priced, RATE | REGIMES, 0.05, switches=("sigma",),
        particles=True, free="theta"),
    Row("jump-regimes", models.Spiky, RATE | REGIMES, 0.05, switches=("sigma",), particles=True),

    # Noise.
    Row("noisy", jd.Vasicek, FAST, 0.05, jd.Noisy(0.003), steps=UNEVEN, gaps=DATES, substeps=32,
        free="sigma", formulas=VasicekFormula),
    Row("noisy-seasonal", jd.SeasonalVasicek, SEASONS, 0.05, jd.Noisy(0.001), t0=3.1,
        diffuse=(0,), free="sigma", formulas=SeasonalFormula),
    Row("noisy-heater", models.Heater, {"kappa": 2.0, "theta": 10.0, "sigma": 0.5}, 2.0,
        jd.Noisy(0.1), steps=(1.0,), diffuse=(0,), substeps=40,
        slack=0.05),  # no quadrature is exact across the switch
    Row("noisy-dose", Dose, {"ka": 1.5, "volume": 0.47, "ke": 0.08, "sigma": 0.2}, 0.0,
        jd.Noisy(0.6), t0=0.25, steps=(0.25, 0.5, 1, 2, 2, 3, 5, 12), dates=9, diffuse=(0,)),
    Row("noisy-cir", jd.CIR, ROOT, 0.06, jd.Noisy(0.006), particles=True, gaps=DATES,
        density=jd.GridFilter(nodes=120), free="sigma", formulas=CIRFormula),
    Row("noisy-kinked", models.Kinked, RATE, 0.045, jd.Noisy(0.005), particles=True),
    Row("noisy-jumps", jd.JumpVasicek, JUMPS, 0.06, jd.Noisy(0.006), particles=True,
        density=jd.GridFilter()),
    Row("noisy-jumps-quasi", jd.JumpVasicek, JUMPS, 0.06, jd.Noisy(0.006), gaps=DATES,
        density=jd.Kalman()),
    Row("sensors", models.Reverting, RATE, 0.05, models.Drifting(0.004), t0=1.0, gaps=RAGGED,
        free="sigma"),
    Row("squared", jd.CIR, ROOT, 0.06, models.Squared(0.006), particles=True,
        density=jd.GridFilter()),

    # Averages.
    Row("averaged", jd.Vasicek, FAST, 0.05, jd.Averaged(), gaps=DATES, substeps=32, free="sigma",
        formulas=VasicekFormula),
    Row("decembers", jd.Vasicek, RATE, 0.05, jd.Averaged(1 / 12), steps=(1.0,), free="sigma"),
    Row("short-periods", jd.Vasicek, RATE, 0.05, jd.Averaged(0.1), steps=UNEVEN),
    Row("averaged-seasonal", jd.SeasonalVasicek, SEASONS, 0.05, jd.Averaged(), t0=0.1,
        diffuse=(0,), free="sigma", formulas=SeasonalFormula),
    Row("averaged-cir", jd.CIR, ROOT, 0.06, jd.Averaged(), formulas=CIRFormula,
        slack=0.01),  # the filter's variance is held off zero, which is 5 deviations away
    Row("averaged-seasonal-jumps", models.SeasonalSpiky, RATE, 0.05, jd.Averaged(0.25),
        steps=(0.25, 0.5, 0.25), gaps=DATES, diffuse=(0,), density=jd.Kalman()),

    # Several states.
    Row("two", models.TwoFactor, TWO, [0.03, 0.05], steps=UNEVEN, bonds=(1, 10), free="sigma"),
    Row("two-ragged", models.TwoFactor, TWO, [0.03, 0.05], jd.Only("rate", "target"),
        gaps=RAGGED, free="sigma"),
    Row("two-hidden", models.TwoFactor, TWO, [0.03, 0.05], jd.Only("rate"), gaps=DATES,
        free="sigma"),
    Row("two-averaged", models.TwoFactor, TWO, [0.03, 0.05], jd.Averaged(0.125),
        steps=(0.25, 0.5), gaps=RAGGED),
    Row("two-seasonal", models.SeasonalTwoFactor, TWO, [0.03, 0.05], jd.Noisy(0.002), t0=0.4,
        steps=UNEVEN, gaps=DATES, diffuse=(0, 1), bonds=(1, 5)),
    Row("rising-discount", models.RisingTwoFactor, TWO, [0.03, 0.05], t0=5.0, bonds=(1, 10)),
    Row("floored-discount", models.FlooredTwoFactor, TWO, [0.03, 0.05], bonds=(1, 5)),
    Row("walks", models.Walks, {"sigma": 0.5}, [1.0, 3.0], jd.Noisy(0.2), gaps=RAGGED,
        diffuse=(0, 1), free="sigma"),
    Row("heston", jd.Heston, HESTON, [100, 0.04], particles=True, steps=(1 / 52,), substeps=8,
        formulas=HestonFormula),
    Row("hidden-volatility", jd.Heston, HESTON, [100, 0.04], jd.Only("price"), particles=True,
        steps=(1 / 52,), dates=40, substeps=8, gaps=DATES, diffuse=(0,), free="theta"),
    Row("uneven-volatility", jd.Heston, HESTON, [100, 0.04], jd.Only("price"), particles=True,
        steps=(1 / 52, 1 / 52, 3 / 52), substeps=8, diffuse=(0,)),

    # Yields.
    Row("afns", jd.AFNS, AFNS | {"decay": 0.6}, [0.05, -0.02, 0.01],
        jd.Yields([0.5, 2, 5, 10], noise=0.001), steps=UNEVEN, gaps=RAGGED, free="decay",
        bonds=(1, 10)),
    Row("cir-yields", jd.CIR, ROOT, 0.06, jd.Yields(**YIELDS, price_of_risk=0.0),
        formulas=CIRFormula),
    Row("par-yields", models.Priced, RATE, 0.05, jd.Yields(**YIELDS, kind="par")),
    Row("jump-yields", models.SpikyPriced, RATE, 0.05, jd.Yields(**YIELDS), steps=UNEVEN,
        gaps=RAGGED, bonds=(1, 5)),
    Row("seasonal-yields", models.SeasonalPriced, RATE, 0.05, jd.Yields(**YIELDS), diffuse=(0,)),
    Row("diffuse-yields", models.Priced, RATE, 0.05, jd.Yields(**YIELDS), diffuse=(0,),
        initial="diffuse"),
    Row("regime-yields", models.Priced, RATE | REGIMES | {"kappa": [0.7, 2.0], "sigma": 0.02}, 0.05,
        jd.Yields([0.5, 2, 7], noise=0.004), switches=("kappa",), particles=True,
        slack=0.1),  # the first state is taken as normal

    # Regimes and jumps with what hides the state.
    Row("noisy-regimes", models.Seasonal, RATE | REGIMES, 0.05, jd.Noisy(0.006), t0=0.3,
        switches=("sigma",), particles=True, steps=UNEVEN, gaps=DATES, diffuse=(0,),
        initial="diffuse"),
    Row("noisy-root-regimes", jd.CIR, ROOT | REGIMES | {"sigma": [0.05, 0.12]}, 0.06,
        jd.Noisy(0.006), switches=("sigma",), particles=True, density=jd.GridFilter()),
    Row("noisy-jump-mixture", jd.JumpVasicek, JUMPS, 0.06, jd.Noisy(0.006), particles=True,
        gaps=DATES, free="sigma"),
    Row("averaged-regimes", jd.Vasicek, RATE | REGIMES, 0.05, jd.Averaged(), switches=("sigma",),
        particles=True, histories=True, diffuse=(0,), initial="diffuse", free="theta"),
    Row("averaged-jumps", models.Spiky, RATE, 0.05, jd.Averaged(0.25), steps=(0.25, 0.5),
        particles=True, histories=True, diffuse=(0,), initial="diffuse"),

    # Regimes and jumps of several states.
    Row("two-regimes", models.TwoFactor, TWO | REGIMES, [0.03, 0.05], switches=("sigma",),
        particles=True, substeps=8, dates=12),
    Row("two-jumping", models.JumpingTwoFactor, TWO, [0.03, 0.05], particles=True, dates=10,
        steps=(0.1,), substeps=8),
    Row("two-jumping-noisy", models.JumpingTwoFactor, TWO, [0.03, 0.05], jd.Noisy(0.01),
        particles=True, gaps=RAGGED),
    Row("bates", jd.Bates, BATES, [100, 0.04], particles=True, steps=(1 / 52,), substeps=4,
        dates=10, formulas=BatesFormula),
    Row("hidden-bates", jd.Bates, BATES, [100, 0.04], jd.Only("price"), particles=True,
        steps=(1 / 52,), dates=40, substeps=8, diffuse=(0,), free="theta"),

    # Laws, and starts.
    Row("counts", jd.Vasicek, LOGS, 1.0, jd.Counts(), particles=True, steps=UNEVEN, gaps=DATES,
        free="theta"),
    Row("heavy-returns", jd.Vasicek, LOGS, 1.0, jd.Returns(df=5), particles=True),
    Row("returns-regimes", jd.Vasicek, LOGS | REGIMES | {"sigma": [0.5, 1.2]}, 1.0, jd.Returns(),
        switches=("sigma",), particles=True),
    Row("heavy-noise", jd.Vasicek, RATE, 0.05, jd.Noisy(0.004, df=3), particles=True),
    Row("proportional", jd.CIR, ROOT, 0.06, models.Proportional(0.1), particles=True),
    Row("two-counts", models.Started, TWO, [0.03, 0.05], models.Arrivals(), t0=0.5,
        particles=True, steps=UNEVEN, gaps=RAGGED),
    Row("cycle", models.Cycle, {"speed": 3.0, "sigma": 0.3}, [0.0, 0.0], models.Voltage(0.1),
        t0=0.1, steps=(0.1,), particles=True),

    # Covariates.
    Row("policy", models.Follows, RATE | {"kappa": 3.0}, 0.06, models.Amplified(0.003), gaps=DATES,
        covariates={"policy": POLICY, "gain": _every(0.25, 1.0, 1.3, 0.8)}, initial="stationary",
        free="sigma"),
    Row("averaged-policy", models.SpikyFollows, RATE | REGIMES, 0.05, jd.Averaged(0.25),
        covariates={"policy": _every(0.625, 0.0, 0.06, -0.04), "stress": _every(0.75, 0.5, 1.5)},
        switches=("sigma",), steps=(0.25, 0.5), dates=16, particles=True, histories=True,
        diffuse=(0,), initial="diffuse"),
    Row("exposed-counts", models.Pushed, TWO, [0.03, 0.05], models.Exposed(), t0=0.5, dates=16,
        covariates={"push": _every(0.5, 0.1, -0.1, 0.0), "exposure": _every(0.25, 1.0, 3.0, 0.5)},
        particles=True),

    # Splines and networks. Averages and yields have an exact reference only if those are straight.
    Row("no-formula", models.SpikySplines,
        SPLINES | {"net": NET, "level": [-0.02, 0.02], "rates": REGIMES["rates"]}, 0.05,
        jd.Noisy(0.006), switches=("level",), covariates={"push": _every(0.5, 0.03, -0.03)},
        steps=(0.25, 0.5), dates=16, gaps=DATES, diffuse=(0,), initial="diffuse", particles=True),
    Row("averaged-splines", models.Splines, STRAIGHT, 0.05, jd.Averaged(), diffuse=(0,)),
    Row("spline-counts", models.Splines, SPLINES, 0.05, models.Arrivals(), particles=True,
        density=jd.GridFilter(nodes=120)),
    Row("averaged-network", models.Neural, {"net": LINEAR_NET, "sigma": 0.02}, 0.05, jd.Averaged()),
    Row("network-yields", models.PricedNeural, {"net": LINEAR_NET, "sigma": 0.02}, 0.05,
        jd.Yields(**YIELDS)),
    Row("network-counts", models.NeuralTwoFactor, TWO | {"net": NET}, [0.03, 0.05],
        models.Arrivals(), particles=True),
]

# Combinations that must raise a ModelError: the pair of features, the row, and words of the error.
REFUSED = [
    (("jumps", "a law"), Row("jump-counts", jd.JumpVasicek, JUMPS, 1.0, jd.Counts()), "Noisy"),
    (("a law", "averages"),
     Row("averaged-counts", jd.Vasicek, LOGS, 1.0, (jd.Averaged(), jd.Counts())), "observed="),
    (("a law", "yields"),
     Row("counted-yields", jd.Vasicek, LOGS, 1.0, (jd.Yields(**YIELDS), jd.Counts())), "observed="),
    (("noise", "averages"),
     Row("noisy-averages", jd.Vasicek, RATE, 0.05, (jd.Averaged(), jd.Noisy(0.01))), "observed="),
    (("averages", "yields"),
     Row("averaged-yields", jd.Vasicek, RATE, 0.05, (jd.Yields(**YIELDS), jd.Averaged())),
     "observed="),
    (("covariates", "yields"),
     Row("policy-yields", models.Follows, RATE, 0.05, jd.Yields([2], noise=0.001),
         covariates={"policy": POLICY}), "future of the covariates"),
    (("splines", "yields"),
     Row("spline-yields", models.Splines, SPLINES, 0.05, jd.Yields([2], noise=0.001)), "affine"),
    (("splines", "several states"),
     Row("two-splines", models.TwoSplines, SPLINES, [0.03, 0.05]), "array of the shape"),
]
# fmt: on

BY_NAME = {row.name: row for row in ROWS}
