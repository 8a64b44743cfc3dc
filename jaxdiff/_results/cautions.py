"""What a reader of a fit should know before trusting it."""

import jax
import numpy as np

from jaxdiff._estimators.estimator import Estimate
from jaxdiff._estimators.status import Status


def failure(result: Estimate, names: tuple[str, ...]) -> str:
    """The status's remedy, with the parameters that caused it."""
    status = Status(int(result.status))
    blamed = [name for name, guilty in zip(names, result._blamed, strict=True) if guilty]
    return status.remedy + (f" This concerns {' and '.join(blamed)}." if blamed else "")


def feller(ratio: jax.Array) -> list[str]:
    if not np.asarray(ratio) <= 1:
        return []
    return [
        f"The Feller condition fails (2*kappa*theta/sigma^2 is {ratio:.3g} for the square-root "
        "process, not above 1), so that process reaches zero. The theory behind the standard "
        "errors assumes that it does not: treat them as rough, or bootstrap them."
    ]
