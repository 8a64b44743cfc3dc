"""`jaxdiff sample`."""

import re
from typing import Annotated, Any

import typer

import jaxdiff as jd
from jaxdiff._cli import methods, models, options, saved
from jaxdiff._cli.groups import DataOptions, ModelOptions
from jaxdiff._cli.inputs import Covariates, SubjectOptions, columns_by_name
from jaxdiff._runtime.errors import ModelError

_FAMILIES = (
    "Normal LogNormal HalfNormal HalfCauchy Gamma InverseGamma Exponential Beta Uniform StudentT"
)


def _prior(text: str) -> tuple[str, Any]:
    from numpyro import distributions

    match = re.fullmatch(r"\s*(\w+(?:\[[\d,]+\])?)\s*[=~]\s*([\w-]+)\s*\(([^()]*)\)\s*", text)
    families = {name.lower(): name for name in _FAMILIES.split()}
    family = match and families.get(re.sub("[-_]", "", match[2]).lower())
    if not match or not family:
        raise ModelError(
            f"--prior needs the form kappa=LogNormal(-1,1), not {text!r}. The families are "
            f"{', '.join(families.values())}."
        )
    numbers = [options.number(part, "--prior") for part in match[3].split(",")]
    try:
        return match[1], getattr(distributions, family)(*numbers, validate_args=True)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The prior {text!r} is not valid: {error}") from error


def command(
    data: DataOptions,
    process: ModelOptions,
    subjects: SubjectOptions,
    covariates: Covariates = None,
    observed: options.Observed = None,
    initial: options.Initial = None,
    prior: Annotated[
        list[str] | None, typer.Option(help='Such as "kappa=LogNormal(-1,1)". Repeatable.')
    ] = None,
    density: Annotated[str | None, typer.Option(help="Such as euler or expansion:3.")] = None,
    fix: options.Fix = None,
    draws: Annotated[int, typer.Option(help="The draws in each chain.")] = 1000,
    chains: Annotated[int, typer.Option(help="The number of chains.")] = 4,
    seed: options.Seed = 0,
    save: saved.Save = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Sample the posterior of a model's parameters."""
    data.require_source()
    from jaxdiff._data.subjects import checked_data

    method = methods.by_name(density or "mle")
    if not isinstance(method, jd.MLE):
        raise ModelError(f"A posterior needs a likelihood, and {density} is no density.")
    chosen = process.model_class(columns_by_name(covariates))
    series, inputs = subjects.read(data, covariates)
    with options.cautions_in_the_summary(not as_json):
        result = jd.sample(
            chosen,
            series,
            dt=data.step,
            priors=dict(map(_prior, prior or [])),
            density=method.density,
            fixed=data.fixed(fix),
            draws=draws,
            chains=chains,
            seed=seed,
            observed=models.measurement(observed),
            initial=initial,
            **inputs,
        )
    saved.write(result, save, {})
    if as_json:
        checked = checked_data(series, data.step, None, None, varies=bool(subjects.subject))
        facts = {"density": repr(result.density), "nobs": checked.nobs, "dt": checked.step}
        table = result.summary().to_dict("index")
        options.print_json(facts | {"summary": table, "divergences": result.divergences})
    else:
        print(result)
    options.write_report(result, report)
