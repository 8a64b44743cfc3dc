"""Estimators by name, for the command line and study files."""

from typing import Any

import jaxdiff as jd
from jaxdiff._runtime.errors import ModelError

_ESTIMATORS = ["mle", "gmm", "least-squares", "one-step", "continuous-least-squares"]
_DENSITIES = ["exact", "expansion", "fourier", "fokker-planck", "euler", "gaussian", "lognormal"]
_DENSITIES += ["shoji-ozaki", "kessler", "elerian", "kalman", "grid-filter", "laplace"]
_SETTINGS = {
    "gmm": {"iterated": "weighting", "two-step": "weighting", "continuous": "weighting"},
    "least-squares": dict.fromkeys(["none", "diffusion", "quasi"], "weights")
    | dict.fromkeys(["pseudo", "regression"], "variance"),
    "expansion": {"log": "form", "density": "form"},
}
_NUMBERS = {"gmm": "moments", "expansion": "order", "fourier": "nodes", "fokker-planck": "nodes"}
_NUMBERS |= {"kalman": "substeps", "grid-filter": "nodes", "laplace": "substeps"}
NAMES = (
    f"{', '.join(_ESTIMATORS + _DENSITIES)}; settings follow colons, as in gmm:two-step, "
    "least-squares:quasi or expansion:3"
)


def public(name: str) -> Any:
    """The class that is exported under this name, but for capitals and hyphens."""
    (known,) = (each for each in jd.__all__ if each.lower() == name.replace("-", ""))
    return getattr(jd, known)


def by_name(text: str) -> "jd.Estimator":
    """An estimator, or maximum likelihood with a density."""
    name, *settings = text.strip().lower().replace("_", "-").split(":")
    if name not in _ESTIMATORS + _DENSITIES:
        raise ModelError(f"There is no method {name!r}. The methods are {NAMES}.")
    known = _SETTINGS.get(name, {})
    arguments: dict[str, str | int] = {}
    for setting in settings:
        if setting in known:
            arguments[known[setting]] = setting
        elif setting.isdecimal() and len(setting) < 9 and name in _NUMBERS:
            arguments[_NUMBERS[name]] = int(setting)
        else:
            takes = [*known, *([f"a number ({_NUMBERS[name]})"] if name in _NUMBERS else [])]
            raise ModelError(
                f"{name} has no setting {setting!r}. It takes {', '.join(takes) or 'none'}."
            )
    built = public(name)(**arguments)
    return built if name in _ESTIMATORS else jd.MLE(built)
