"""A prior, printed as one writes it."""

import inspect
import re
from typing import Any

import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints, transforms

_UNSAID = {"self", "validate_args", "batch_shape", "event_shape", "domain", "is_sparse"}
_RENAMED = {"base_distribution": "base_dist"}


def _number(value: float) -> str:
    short = f"{value:.7g}"  # a number that someone has typed, unlike one from the data
    return short if float(short) == value else f"{value:.4g}"


def _arguments(value: Any) -> list[str]:
    names = inspect.signature(type(value).__init__).parameters
    said = [k for k, p in names.items() if k not in _UNSAID and p.kind is not p.KEYWORD_ONLY]
    given = (getattr(value, _RENAMED.get(k, k), None) for k in said)
    return [describe(each) for each in given if each is not None]


def _constraint(value: Any) -> str:
    if hasattr(value, "base_constraint"):
        return _constraint(value.base_constraint)
    name = re.sub("(?<=[a-z])(?=[A-Z])", "_", type(value).__name__.strip("_")).lower()
    arguments = _arguments(value)
    return f"{name}({', '.join(arguments)})" if arguments else name


def _truncated(value: Any) -> str:
    limits = [f"{k}={describe(getattr(value, k))}" for k in ("low", "high") if hasattr(value, k)]
    base = value.base_dist
    if isinstance(base, distributions.Normal | distributions.Cauchy):
        return f"Truncated{type(base).__name__}({', '.join(_arguments(base) + limits)})"
    return f"TruncatedDistribution({', '.join([describe(base), *limits])})"


def describe(value: Any) -> str:
    name = type(value).__name__
    if isinstance(value, constraints.Constraint):
        return _constraint(value)
    if name.endswith("TruncatedDistribution"):
        return _truncated(value)
    if isinstance(value, distributions.Distribution | transforms.Transform):
        return f"{name.removesuffix('Probs')}({', '.join(_arguments(value))})"
    if isinstance(value, list | tuple) or np.ndim(value):
        return f"[{', '.join(map(describe, value))}]"
    return _number(float(value)) if np.asarray(value).dtype.kind in "iuf" else str(value)
