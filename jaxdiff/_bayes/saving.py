"""A posterior's priors as plain data, and back."""

import inspect
from typing import Any

import numpy as np
from numpyro import distributions
from numpyro.distributions import transforms

from jaxdiff._bayes.priors import describe

_KINDS = {
    name: kind
    for module, base in (
        (distributions, distributions.Distribution),
        (transforms, transforms.Transform),
    )
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, base)
}
_KINDS |= {
    name: getattr(distributions.truncated, name)
    for name in (
        "LeftTruncatedDistribution",
        "RightTruncatedDistribution",
        "TwoSidedTruncatedDistribution",
    )
}


def _content(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_content, value))
    if _KINDS.get(name := type(value).__name__) is not type(value):
        return np.asarray(value, float)
    names = list(inspect.signature(type(value).__init__).parameters)[1:]
    given = {k: getattr(value, k.replace("base_distribution", "base_dist"), None) for k in names}
    kept = {
        k: _content(v)
        for k, v in given.items()
        if v is not None and k not in ("domain", "validate_args")
    }
    return {"law": name, "arguments": kept}


def prior_from(content: Any) -> Any:
    if isinstance(content, list):
        return list(map(prior_from, content))
    if not isinstance(content, dict):
        return content
    return _KINDS[content["law"]](**{k: prior_from(v) for k, v in content["arguments"].items()})


def prior_content(prior: Any) -> Any:
    """One that cannot be built again, such as a user's own class, is kept as its description."""
    try:
        content = _content(prior)
        if describe(prior_from(content)) == describe(prior):
            return content
    except (AssertionError, TypeError, ValueError):
        pass
    return describe(prior)
