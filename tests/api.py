"""The public surface, as signatures and as the reference page. Run it to rewrite the page."""

import functools
import inspect
import re
from pathlib import Path

import typer

import jaxdiff as jd
from jaxdiff._cli import app

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
RESULTS = [jd.Fit, jd.Estimate, jd.Summary, jd.Bootstrap, jd.Comparison]
RESULTS += [jd.Study, jd.Posterior, jd.Calibration, jd.Curve, jd.Fits, jd.Backtest, jd.ChangePoint]


def signature(member):
    def show(p):
        plain = p.default is p.empty or type(p.default).__name__ == "_HAS_DEFAULT_FACTORY_CLASS"
        return p.replace(annotation=p.empty, default=p.empty if plain else p.default)

    if isinstance(member, property | functools.cached_property):
        return ""
    if inspect.isclass(member):
        if member in RESULTS or issubclass(member, Exception | int) or inspect.isabstract(member):
            return ""
        member = member.__init__
    parameters = [show(p) for p in inspect.signature(member).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def entries(name, member):
    yield name, member
    if member in RESULTS or inspect.isabstract(member) or member in (jd.Status, jd.HullWhite):
        for key, inner in vars(member).items():
            kinds = property | functools.cached_property
            documented = isinstance(inner, kinds) or inspect.isroutine(inner)
            if documented and not key.startswith("_") and key != "of":
                yield f"{name}.{key}", getattr(member, key)


def sections():
    top = {name: getattr(jd, name) for name in jd.__all__ if name != "plot"}
    top = {name: member for name, member in top.items() if member not in RESULTS}

    def is_model(member):
        return inspect.isclass(member) and issubclass(member, jd.Diffusion)

    groups = {
        "Functions": {k: v for k, v in top.items() if not inspect.isclass(v)},
        "Models": {k: v for k, v in top.items() if is_model(v)},
        "Methods and other classes": {
            k: v for k, v in top.items() if inspect.isclass(v) and not is_model(v)
        },
        "Results": {each.__name__: each for each in RESULTS},
        "Figures": {f"plot.{name}": getattr(jd.plot, name) for name in jd.plot.__all__},
    }
    return {
        title: [e for item in group.items() for e in entries(*item)]
        for title, group in groups.items()
    }


def surface():
    lines = [name + signature(member) for found in sections().values() for name, member in found]
    lines += [f"Status.{status.name} = {status.value}" for status in jd.Status]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"jaxdiff {name} {flag}" for p in command.params for flag in p.opts]
    return lines


def page():
    parts = ["# API reference\n\nGenerated from the docstrings by `python -m tests.api`."]
    for title, found in sections().items():
        parts.append(f"## {title}")
        for name, member in found:
            text = inspect.cleandoc(member.__doc__ or "")
            text = re.sub(r"(?m)^    (\w+): ", r"- `\1`: ", text).replace("\n        ", "\n  ")
            parts.append(f"### `{name}{signature(member)}`\n\n{text}".strip())
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
