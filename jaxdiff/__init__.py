"""Estimate continuous-time models from discrete data: write a drift and a diffusion."""

import importlib
from typing import TYPE_CHECKING, Any

import jax

from jaxdiff._data.observations import Observations
from jaxdiff._densities.density import Density
from jaxdiff._densities.exact import Exact
from jaxdiff._densities.expansion import Expansion
from jaxdiff._densities.fokker_planck import FokkerPlanck
from jaxdiff._densities.functions import cdf, log_density, log_likelihood, stationary_log_density
from jaxdiff._densities.local import Elerian, Euler, Kessler, ShojiOzaki
from jaxdiff._densities.matched import Gaussian, Lognormal
from jaxdiff._errors import DataError, FitWarning, ModelError
from jaxdiff._estimators.conditions import moment_conditions
from jaxdiff._estimators.estimator import Estimator
from jaxdiff._estimators.gmm import GMM
from jaxdiff._estimators.least_squares import ContinuousLeastSquares, LeastSquares
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.one_step import OneStep
from jaxdiff._estimators.result import Estimate
from jaxdiff._estimators.status import Status
from jaxdiff._fitting.bootstrap import Bootstrap
from jaxdiff._fitting.comparison import Comparison, compare
from jaxdiff._fitting.entry import fit
from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.planning import asymptotic_covariance, fisher_information
from jaxdiff._fitting.pure import estimate
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.extended_vasicek import ExtendedVasicek, SeasonalVasicek
from jaxdiff._models.formulas import from_formulas
from jaxdiff._models.gaussian import ExponentialVasicek, GeometricBrownian, Vasicek
from jaxdiff._models.hull_white import HullWhite
from jaxdiff._models.jump_models import JumpCIR
from jaxdiff._models.jumps import JumpDiffusion
from jaxdiff._models.linear_drift import CKLS, BrennanSchwartz, Jacobi, QuadraticVariance
from jaxdiff._models.nonlinear import DoubleWell, NonlinearDrift
from jaxdiff._models.parameters import parameter
from jaxdiff._models.square_root import CIR
from jaxdiff._models.square_root_powers import InverseCIR, ReducibleCEV, ThreeHalves
from jaxdiff._moments.conditional import conditional_moments, conditional_statistics
from jaxdiff._pricing.expectation import expectation
from jaxdiff._pricing.instruments import bond_option, bond_price
from jaxdiff._pricing.monte_carlo import MonteCarlo
from jaxdiff._pricing.portfolios import bond_yield, cap_price, coupon_bond_price, forward_rate
from jaxdiff._pricing.risk import risk_neutral
from jaxdiff._quotes.calibration import Calibration, calibrate_risk
from jaxdiff._reading.read import example, read
from jaxdiff._report.summary import Summary
from jaxdiff._simulation.simulate import simulate
from jaxdiff._studies.study import Study, study

if TYPE_CHECKING:
    from jaxdiff import plot
    from jaxdiff._posterior.distributions import Transition, series_model
    from jaxdiff._posterior.entry import sample
    from jaxdiff._posterior.posterior import Posterior

jax.config.update("jax_enable_x64", True)

__all__ = [
    "CIR",
    "CKLS",
    "GMM",
    "MLE",
    "Bootstrap",
    "BrennanSchwartz",
    "Calibration",
    "Comparison",
    "ContinuousLeastSquares",
    "DataError",
    "Density",
    "Diffusion",
    "DoubleWell",
    "Elerian",
    "Estimate",
    "Estimator",
    "Euler",
    "Exact",
    "Expansion",
    "ExponentialVasicek",
    "ExtendedVasicek",
    "Fit",
    "FitWarning",
    "FokkerPlanck",
    "Gaussian",
    "GeometricBrownian",
    "HullWhite",
    "InverseCIR",
    "Jacobi",
    "JumpCIR",
    "JumpDiffusion",
    "Kessler",
    "LeastSquares",
    "Lognormal",
    "ModelError",
    "MonteCarlo",
    "NonlinearDrift",
    "Observations",
    "OneStep",
    "Posterior",
    "QuadraticVariance",
    "ReducibleCEV",
    "SeasonalVasicek",
    "ShojiOzaki",
    "Status",
    "Study",
    "Summary",
    "ThreeHalves",
    "Transition",
    "Vasicek",
    "asymptotic_covariance",
    "bond_option",
    "bond_price",
    "bond_yield",
    "calibrate_risk",
    "cap_price",
    "cdf",
    "compare",
    "conditional_moments",
    "conditional_statistics",
    "coupon_bond_price",
    "estimate",
    "example",
    "expectation",
    "fisher_information",
    "fit",
    "forward_rate",
    "from_formulas",
    "log_density",
    "log_likelihood",
    "moment_conditions",
    "parameter",
    "plot",
    "read",
    "risk_neutral",
    "sample",
    "series_model",
    "simulate",
    "stationary_log_density",
    "study",
]


_NEED_NUMPYRO = {
    "Posterior": "posterior",
    "Transition": "distributions",
    "sample": "entry",
    "series_model": "distributions",
}


def __getattr__(name: str) -> Any:
    """Matplotlib and NumPyro are slow to import, so what needs them waits for its first use."""
    if name == "plot":
        return importlib.import_module("jaxdiff.plot")
    if name in _NEED_NUMPYRO:
        return getattr(importlib.import_module(f"jaxdiff._posterior.{_NEED_NUMPYRO[name]}"), name)
    raise AttributeError(f"module 'jaxdiff' has no attribute {name!r}")
