"""What a reader of a fit should know before trusting it."""

import jax
import numpy as np

from jaxdiff._estimators.estimator import Estimate, Estimator
from jaxdiff._estimators.least_squares import LeastSquares
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.one_step import OneStep
from jaxdiff._estimators.status import Status

ACCURATE = 0.05  # standard errors between an approximate estimate and the exact one
J_TEST = "The J test rejects true models too often, and GMM's standard errors run small."


def inaccurate(accuracy: float, *, automatic: bool) -> str:
    size = f"about {accuracy:.2g} standard errors" if np.isfinite(accuracy) else "an unknown way"
    remedy = "No density on offer did better" if automatic else "Leave the density out to do better"
    return f"This approximate estimate lies {size} from the exact one. {remedy}."


def failure(result: Estimate, names: tuple[str, ...]) -> str:
    """The status's remedy, with the parameters that caused it."""
    status = Status(int(result.status))
    blamed = [name for name, guilty in zip(names, result._blamed, strict=True) if guilty]
    listed = " and ".join(filter(None, [", ".join(blamed[:-1]), *blamed[-1:]]))
    return status.remedy + (f" This concerns {listed}." if blamed else "")


def feller(ratio: jax.Array, method: Estimator) -> list[str]:
    """Where the theory of Overbeck and Rydén (1997) fails for a square-root process."""
    stated = f"2*kappa*theta/sigma^2 is {ratio:.3g} for the square-root process"
    if isinstance(method, LeastSquares) and method.weights == "diffusion" and ratio <= 2:
        return [
            f"{stated}. Bibby and Sørensen's weights need it above 2 for their standard errors, "
            'and above 1 (the Feller condition) to be consistent. Use weights="quasi".'
        ]
    if isinstance(method, MLE | OneStep) and ratio <= 1:
        return [
            f"The Feller condition fails: {stated}, not above 1, so it reaches zero. The theory "
            "behind the standard errors assumes that it does not: treat them as rough."
        ]
    return []


def short_span(half_life: float, span: float) -> list[str]:
    """Least squares and likelihood alike overstate a slow speed by about 4 over the span."""
    share = 4 / span / (np.log(2) / half_life)
    if not share > 0.2:
        return []
    return [
        f"The sample is short for so slow a process: the speed of mean reversion is biased upward "
        f"by about 4/span = {4 / span:.2g}, which is {share:.0%} of its estimate. Use bootstrap() "
        'to correct it, and conf_int(method="profile") for intervals.'
    ]
