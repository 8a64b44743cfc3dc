"""`jaxdiff models`."""

import textwrap

from jaxdiff._cli import models

_GROUPS = {
    "No formula, by the number of knots": ["splines:6"],
    "Several states": ["heston", "bates", "cev-volatility", "andersen-lund", "vector-ou:2"],
    "Yield curves, for jaxdiff curve": ["afns", "gaussian-factors:3", "cir-factors:2", "g2"],
}
_BUILT_ON_THEM = {
    "NAME+averaged": "each value is the mean over its period; in fit, --observed averaged",
    "NAME+noisy": "each value has a normal error; in fit, --observed noisy",
    "NAME+counts": "each value is a Poisson count with the mean exp(state)",
    "NAME+returns": "each value has the variance exp(state); or returns:heavy, for Student's t",
    "switching-NAME": "sigma switches between two regimes; or switching-cir:kappa:sigma:3",
    "shadow-NAME": "a Gaussian yield curve whose short rate stays above zero",
}


def _row(name: str, text: str) -> str:
    lines = (
        line
        for part in text.split("\n")
        for line in textwrap.wrap(part, 72, subsequent_indent="  ")
    )
    return f"  {name:<22}" + f"\n{'':<24}".join(lines)


def command() -> None:
    """List the models that --model and --models can name, with their equations."""
    from jaxdiff._catalogue import names as catalogue
    from jaxdiff._model import parameters
    from jaxdiff._model.jumps import JumpDiffusion
    from jaxdiff._report.equation import equation

    known = catalogue.built_in()
    jumping = [name for name, model in known.items() if issubclass(model, JumpDiffusion)]
    groups = {"One state": [name for name in known if name not in jumping], "Jumps": jumping}
    for title, names in (groups | _GROUPS).items():
        rows = (_row(k, equation(parameters.placeholder(models.by_name(k)))) for k in names)
        print(title, *rows, "", sep="\n")
    print("Built on those", *(_row(*each) for each in _BUILT_ON_THEM.items()), sep="\n")
