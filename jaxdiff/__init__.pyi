# The one list of public names. `__init__.py` imports each on its first use.

from . import plot
from ._cache import use_cache
from ._curves.models import AFNS, cir_factors, gaussian_factors
from ._curves.shadow import shadow_rate
from ._curves.yields import Yields
from ._data.observations import Observations
from ._densities.density import Density
from ._densities.exact import Exact
from ._densities.expansion import Expansion
from ._densities.filters.grid_filter import GridFilter
from ._densities.filters.kalman import Kalman
from ._densities.fokker_planck import FokkerPlanck
from ._densities.fourier import Fourier
from ._densities.functions import cdf, log_density, log_likelihood, stationary_log_density
from ._densities.local import Elerian, Euler, Kessler, ShojiOzaki
from ._densities.matched import Gaussian, Lognormal
from ._errors import DataError, FitWarning, ModelError
from ._estimators.conditions import moment_conditions
from ._estimators.estimator import Estimator
from ._estimators.gmm import GMM
from ._estimators.least_squares import ContinuousLeastSquares, LeastSquares
from ._estimators.mle import MLE
from ._estimators.one_step import OneStep
from ._estimators.result import Estimate
from ._estimators.status import Status
from ._fitting.bootstrap import Bootstrap
from ._fitting.comparison import Comparison, compare
from ._fitting.curve import Curve
from ._fitting.entry import fit
from ._fitting.fit import Fit
from ._fitting.planning import asymptotic_covariance, fisher_information
from ._fitting.pure import estimate
from ._many.backtests import backtest
from ._many.changes import ChangePoint, change_point
from ._many.fits import Fits, fit_each, rolling
from ._many.scores import Backtest
from ._models.affine_jump_models import ExponentialJumpCIR, JumpVasicek, Kou, Merton
from ._models.diffusion import Diffusion
from ._models.extended_vasicek import ExtendedVasicek, SeasonalVasicek
from ._models.formulas import from_formulas
from ._models.gaussian import ExponentialVasicek, GeometricBrownian, Vasicek
from ._models.hull_white import HullWhite
from ._models.jump_models import JumpCIR
from ._models.jumps import JumpDiffusion
from ._models.linear_drift import CKLS, BrennanSchwartz, Jacobi, QuadraticVariance
from ._models.nonlinear import DoubleWell, NonlinearDrift
from ._models.observed import Averaged, Measurement, Noisy, Only, StateSpace
from ._models.parameters import parameter
from ._models.square_root import CIR
from ._models.square_root_powers import InverseCIR, ReducibleCEV, ThreeHalves
from ._models.switching import switching
from ._models.vector import VectorDiffusion
from ._models.vector_models import AndersenLund, CEVVolatility, Heston, vector_ou
from ._moments.conditional import conditional_moments, conditional_statistics
from ._posterior.distributions import Transition, series_model
from ._posterior.entry import sample
from ._posterior.posterior import Posterior
from ._pricing.expectation import expectation
from ._pricing.instruments import bond_option, bond_price
from ._pricing.monte_carlo import MonteCarlo
from ._pricing.passage import expected_passage_time, first_passage
from ._pricing.portfolios import bond_yield, cap_price, coupon_bond_price, forward_rate
from ._pricing.risk import risk_neutral
from ._quotes.calibration import Calibration, calibrate_risk
from ._reading.read import example, read, read_table
from ._report.summary import Summary
from ._simulation.bridges import bridge
from ._simulation.simulate import simulate
from ._studies.study import Study, study

__all__ = [
    "AFNS",
    "CIR",
    "CKLS",
    "GMM",
    "MLE",
    "AndersenLund",
    "Averaged",
    "Backtest",
    "Bootstrap",
    "BrennanSchwartz",
    "CEVVolatility",
    "Calibration",
    "ChangePoint",
    "Comparison",
    "ContinuousLeastSquares",
    "Curve",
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
    "ExponentialJumpCIR",
    "ExponentialVasicek",
    "ExtendedVasicek",
    "Fit",
    "FitWarning",
    "Fits",
    "FokkerPlanck",
    "Fourier",
    "Gaussian",
    "GeometricBrownian",
    "GridFilter",
    "Heston",
    "HullWhite",
    "InverseCIR",
    "Jacobi",
    "JumpCIR",
    "JumpDiffusion",
    "JumpVasicek",
    "Kalman",
    "Kessler",
    "Kou",
    "LeastSquares",
    "Lognormal",
    "Measurement",
    "Merton",
    "ModelError",
    "MonteCarlo",
    "Noisy",
    "NonlinearDrift",
    "Observations",
    "OneStep",
    "Only",
    "Posterior",
    "QuadraticVariance",
    "ReducibleCEV",
    "SeasonalVasicek",
    "ShojiOzaki",
    "StateSpace",
    "Status",
    "Study",
    "Summary",
    "ThreeHalves",
    "Transition",
    "Vasicek",
    "VectorDiffusion",
    "Yields",
    "asymptotic_covariance",
    "backtest",
    "bond_option",
    "bond_price",
    "bond_yield",
    "bridge",
    "calibrate_risk",
    "cap_price",
    "cdf",
    "change_point",
    "cir_factors",
    "compare",
    "conditional_moments",
    "conditional_statistics",
    "coupon_bond_price",
    "estimate",
    "example",
    "expectation",
    "expected_passage_time",
    "first_passage",
    "fisher_information",
    "fit",
    "fit_each",
    "forward_rate",
    "from_formulas",
    "gaussian_factors",
    "log_density",
    "log_likelihood",
    "moment_conditions",
    "parameter",
    "plot",
    "read",
    "read_table",
    "risk_neutral",
    "rolling",
    "sample",
    "series_model",
    "shadow_rate",
    "simulate",
    "stationary_log_density",
    "study",
    "switching",
    "use_cache",
    "vector_ou",
]
