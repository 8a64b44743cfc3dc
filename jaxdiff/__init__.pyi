# The one list of public names. `__init__.py` imports each on its first use.
from . import plot
from ._bayes.distributions import Transition, series_model
from ._bayes.entry import prior_predictive, sample
from ._bayes.posterior import Posterior
from ._catalogue.curves.models import AFNS, G2, cir_factors, gaussian_factors
from ._catalogue.curves.shadow import shadow_rate
from ._catalogue.curves.yields import Yields
from ._catalogue.extended_vasicek import ExtendedVasicek, SeasonalVasicek
from ._catalogue.gaussian import ExponentialVasicek, GeometricBrownian, Vasicek
from ._catalogue.hull_white import HullWhite
from ._catalogue.jumps import ExponentialJumpCIR, JumpCIR, JumpVasicek, Kou, Merton
from ._catalogue.laws import Counts, Returns
from ._catalogue.several_states import AndersenLund, Bates, CEVVolatility, Heston, vector_ou
from ._catalogue.short_rates import (
    CKLS,
    BrennanSchwartz,
    DoubleWell,
    Jacobi,
    NonlinearDrift,
    QuadraticVariance,
)
from ._catalogue.splines import splines
from ._catalogue.square_root import CIR, InverseCIR, ReducibleCEV, ThreeHalves
from ._catalogue.zero_curve import ZeroCurve
from ._data.observations import Observations
from ._data.reading.read import example, read, read_table
from ._estimation.conditions import moment_conditions
from ._estimation.estimator import Estimator
from ._estimation.gmm import GMM
from ._estimation.least_squares import ContinuousLeastSquares, LeastSquares
from ._estimation.mle import MLE
from ._estimation.one_step import OneStep
from ._estimation.result import Estimate, Status
from ._estimation.training import Training
from ._experiments.backtests import backtest
from ._experiments.changes import ChangePoint, change_point
from ._experiments.fits import Fits, fit_each, rolling
from ._experiments.scenarios.entry import scenarios
from ._experiments.scenarios.martingale import MartingaleTest
from ._experiments.scenarios.result import Scenarios
from ._experiments.scores import Backtest
from ._experiments.study import Study, study
from ._filters.functions import cdf, log_density, log_likelihood, stationary_log_density
from ._filters.grid.filter import GridFilter
from ._filters.kalman.filter import Kalman
from ._filters.laplace.filter import Laplace
from ._fitting.bootstrap import Bootstrap
from ._fitting.comparison import Comparison, compare
from ._fitting.curve import Curve
from ._fitting.entry import estimate, fit
from ._fitting.fit import Fit
from ._fitting.market.entry import calibrate
from ._fitting.market.result import MarketFit
from ._fitting.planning import asymptotic_covariance, fisher_information
from ._fitting.quotes import Calibration, calibrate_risk
from ._fitting.selection.entry import Selection, select
from ._fitting.side_by_side import table
from ._inference.kernel import kernel_estimate
from ._loading import load
from ._model.covariates import covariate
from ._model.diffusion import Diffusion
from ._model.formulas.classes import from_formulas
from ._model.jumps import JumpDiffusion
from ._model.observed import Averaged, Measurement, Noisy, Only, StateSpace
from ._model.parameters import parameter
from ._model.switching import switching
from ._model.vector import VectorDiffusion
from ._pricing.anchoring import anchored
from ._pricing.expectation import expectation
from ._pricing.instruments import (
    bond_price,
    bond_yield,
    coupon_bond_price,
    forward_rate,
)
from ._pricing.monte_carlo import MonteCarlo
from ._pricing.options import option_price
from ._pricing.passage import expected_passage_time, first_passage
from ._pricing.rate_options import bond_option, cap_price, swaption_price
from ._pricing.risk import risk_neutral
from ._pricing.volatility import implied_volatility
from ._report.summary import Summary
from ._runtime.cache import use_cache
from ._runtime.errors import DataError, FitWarning, ModelError
from ._simulation.bridges import bridge
from ._simulation.simulate import simulate
from ._transitions.affine.fourier import Fourier
from ._transitions.density import Density
from ._transitions.exact.density import Exact
from ._transitions.expansion.density import Expansion
from ._transitions.grid.density import FokkerPlanck
from ._transitions.local import Elerian, Euler, Gaussian, Kessler, Lognormal, ShojiOzaki
from ._transitions.moments.conditional import conditional_moments, conditional_statistics

__all__ = [
    "AFNS",
    "CIR",
    "CKLS",
    "G2",
    "GMM",
    "MLE",
    "AndersenLund",
    "Averaged",
    "Backtest",
    "Bates",
    "Bootstrap",
    "BrennanSchwartz",
    "CEVVolatility",
    "Calibration",
    "ChangePoint",
    "Comparison",
    "ContinuousLeastSquares",
    "Counts",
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
    "Laplace",
    "LeastSquares",
    "Lognormal",
    "MarketFit",
    "MartingaleTest",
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
    "Returns",
    "Scenarios",
    "SeasonalVasicek",
    "Selection",
    "ShojiOzaki",
    "StateSpace",
    "Status",
    "Study",
    "Summary",
    "ThreeHalves",
    "Training",
    "Transition",
    "Vasicek",
    "VectorDiffusion",
    "Yields",
    "ZeroCurve",
    "anchored",
    "asymptotic_covariance",
    "backtest",
    "bond_option",
    "bond_price",
    "bond_yield",
    "bridge",
    "calibrate",
    "calibrate_risk",
    "cap_price",
    "cdf",
    "change_point",
    "cir_factors",
    "compare",
    "conditional_moments",
    "conditional_statistics",
    "coupon_bond_price",
    "covariate",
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
    "implied_volatility",
    "kernel_estimate",
    "load",
    "log_density",
    "log_likelihood",
    "moment_conditions",
    "option_price",
    "parameter",
    "plot",
    "prior_predictive",
    "read",
    "read_table",
    "risk_neutral",
    "rolling",
    "sample",
    "scenarios",
    "select",
    "series_model",
    "shadow_rate",
    "simulate",
    "splines",
    "stationary_log_density",
    "study",
    "swaption_price",
    "switching",
    "table",
    "use_cache",
    "vector_ou",
]
