"""Estimators by name, for the command line and study files."""

from jaxdiff._densities.exact import Exact
from jaxdiff._densities.expansion import Expansion
from jaxdiff._densities.fokker_planck import FokkerPlanck
from jaxdiff._densities.local import Elerian, Euler, Kessler, ShojiOzaki
from jaxdiff._densities.matched import Gaussian, Lognormal
from jaxdiff._errors import ModelError
from jaxdiff._estimators.estimator import Estimator
from jaxdiff._estimators.gmm import GMM
from jaxdiff._estimators.least_squares import ContinuousLeastSquares, LeastSquares
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.one_step import OneStep

_ESTIMATORS = {
    "mle": MLE,
    "gmm": GMM,
    "least-squares": LeastSquares,
    "one-step": OneStep,
    "continuous-least-squares": ContinuousLeastSquares,
}
_DENSITIES = {
    "exact": Exact,
    "expansion": Expansion,
    "fokker-planck": FokkerPlanck,
    "euler": Euler,
    "gaussian": Gaussian,
    "lognormal": Lognormal,
    "shoji-ozaki": ShojiOzaki,
    "kessler": Kessler,
    "elerian": Elerian,
}
_SETTINGS = {
    "gmm": {"iterated": "weighting", "two-step": "weighting", "continuous": "weighting"},
    "least-squares": dict.fromkeys(["none", "diffusion", "quasi"], "weights")
    | dict.fromkeys(["pseudo", "regression"], "variance"),
    "expansion": {"log": "form", "density": "form"},
}
_NUMBERS = {"gmm": "moments", "expansion": "order", "fokker-planck": "nodes"}
NAMES = (
    f"{', '.join(_ESTIMATORS | _DENSITIES)}; settings follow colons, as in gmm:two-step, "
    "least-squares:quasi or expansion:3"
)


def by_name(text: str) -> Estimator:
    """An estimator, or maximum likelihood with a density."""
    name, *settings = text.strip().lower().replace("_", "-").split(":")
    if name not in _ESTIMATORS | _DENSITIES:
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
    if name in _ESTIMATORS:
        return _ESTIMATORS[name](**arguments)
    return MLE(_DENSITIES[name](**arguments))
