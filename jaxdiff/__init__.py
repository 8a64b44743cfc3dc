"""Estimate continuous-time models from discrete data: write a drift and a diffusion."""

import jax

from jaxdiff._data.observations import Observations
from jaxdiff._data.read import example, read
from jaxdiff._errors import DataError, FitWarning, ModelError
from jaxdiff._estimators.estimate import estimate
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.status import Status
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.extended_vasicek import ExtendedVasicek, SeasonalVasicek
from jaxdiff._models.formulas import from_formulas
from jaxdiff._models.gaussian import ExponentialVasicek, GeometricBrownian, Vasicek
from jaxdiff._models.linear_drift import CKLS, BrennanSchwartz, Jacobi
from jaxdiff._models.nonlinear import DoubleWell, NonlinearDrift
from jaxdiff._models.parameters import parameter
from jaxdiff._models.square_root import CIR, InverseCIR, ReducibleCEV, ThreeHalves
from jaxdiff._results.fitting import fit
from jaxdiff._transitions.exact import Exact
from jaxdiff._transitions.expansion import Expansion
from jaxdiff._transitions.fokker_planck import FokkerPlanck
from jaxdiff._transitions.functions import cdf, log_density, log_likelihood, stationary_log_density
from jaxdiff._transitions.local import Elerian, Euler, Kessler, ShojiOzaki

jax.config.update("jax_enable_x64", True)

__all__ = [
    "CIR",
    "CKLS",
    "MLE",
    "BrennanSchwartz",
    "DataError",
    "Diffusion",
    "DoubleWell",
    "Elerian",
    "Euler",
    "Exact",
    "Expansion",
    "ExponentialVasicek",
    "ExtendedVasicek",
    "FitWarning",
    "FokkerPlanck",
    "GeometricBrownian",
    "InverseCIR",
    "Jacobi",
    "Kessler",
    "ModelError",
    "NonlinearDrift",
    "Observations",
    "ReducibleCEV",
    "SeasonalVasicek",
    "ShojiOzaki",
    "Status",
    "ThreeHalves",
    "Vasicek",
    "cdf",
    "estimate",
    "example",
    "fit",
    "from_formulas",
    "log_density",
    "log_likelihood",
    "parameter",
    "read",
    "stationary_log_density",
]
