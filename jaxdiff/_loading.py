"""`load`."""

from __future__ import annotations

import os
from typing import Any

from jaxdiff._fitting.fit import Fit
from jaxdiff._fitting.saving import outcome_from
from jaxdiff._runtime.tracing.fingerprint import one_job
from jaxdiff._storage import archive
from jaxdiff._storage.modules import Builder


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read a fit or a posterior that `save` wrote. Nothing that the file names is run or imported.

    Args:
        path: The file.
        model: Your own class, if the fit has one; or a list of them, such as a process and a
            measurement. Give an instance if it has fields that are neither numbers nor text.

    Returns:
        The `Fit` or the `Posterior`.

    Raises:
        DataError: If the file is torn, foreign, too large, or from a later version.
        ModelError: If your class is missing, or no longer computes what it did.

    Example:
        >>> fit.save("rates.jaxdiff")
        >>> jd.load("rates.jaxdiff").params.equals(fit.params)
        True
    """
    builder = Builder(model)
    with one_job(), archive.reading(path):
        content = archive.read(path)
        if "posterior" not in content:
            return Fit(outcome_from(content["fit"], builder))
        from jaxdiff._bayes.posterior import posterior_from  # NumPyro is slow to import

        return posterior_from(content["posterior"], builder)
