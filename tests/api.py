"""The public surface, as signatures and as the reference page. Run it to rewrite the page."""

import ast
import functools
import inspect
import math
import operator
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import typer

import jaxdiff as jd
from jaxdiff._cli import app

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
RESULTS = [jd.Fit, jd.Estimate, jd.Summary, jd.Bootstrap, jd.Comparison, jd.Selection]
RESULTS += [jd.Study, jd.Posterior, jd.Calibration, jd.Curve, jd.Fits, jd.Backtest, jd.ChangePoint]
RESULTS += [jd.MarketFit]
RESULTS += [jd.Scenarios, jd.MartingaleTest]


TASKS = {
    "Reading data": "read read_table example Observations",
    "Fitting": "fit Fit Status Summary Bootstrap compare Comparison select Selection table load "
    "use_cache",
    "With no formula": "kernel_estimate",
    "Many fits": "fit_each rolling Fits backtest Backtest change_point ChangePoint",
    "Writing a model": """from_formulas Diffusion parameter covariate JumpDiffusion VectorDiffusion
        ExtendedVasicek""",
    "Models of one state": """Vasicek CIR CKLS BrennanSchwartz ExponentialVasicek GeometricBrownian
        InverseCIR ThreeHalves ReducibleCEV NonlinearDrift DoubleWell QuadraticVariance Jacobi
        SeasonalVasicek splines""",
    "Jumps, regimes and several states": """Merton Kou JumpVasicek ExponentialJumpCIR JumpCIR
        switching Heston Bates CEVVolatility AndersenLund vector_ou""",
    "What is observed": "Averaged Noisy Only Counts Returns Measurement StateSpace",
    "Yield curves": "Yields Curve AFNS gaussian_factors cir_factors shadow_rate",
    "Estimators": "MLE GMM LeastSquares ContinuousLeastSquares OneStep Training Estimator",
    "Densities and filters": """Exact Expansion Fourier FokkerPlanck Euler ShojiOzaki Kessler
        Elerian Gaussian Lognormal Kalman GridFilter Laplace Density""",
    "Pure JAX functions": """estimate Estimate log_likelihood log_density cdf stationary_log_density
        conditional_moments conditional_statistics moment_conditions""",
    "Paths and passages": "simulate bridge first_passage expected_passage_time",
    "Studies and planning": "study Study fisher_information asymptotic_covariance",
    "Bayes": "sample Posterior prior_predictive series_model Transition",
    "Prices": """bond_price bond_yield forward_rate bond_option coupon_bond_price cap_price
        option_price implied_volatility
        expectation risk_neutral calibrate_risk Calibration HullWhite MonteCarlo""",
    "Today's market": "ZeroCurve anchored G2 swaption_price calibrate MarketFit",
    "Scenario sets": "scenarios Scenarios MartingaleTest",
    "Figures": " ".join(f"plot.{name}" for name in jd.plot.__all__),
    "Errors and warnings": "DataError ModelError FitWarning",
}
_PLAIN_TYPES = {
    "Numbers": "ArrayLike",
    "Floats|Rows|Steps|Scalar|Tails|State|PRNGKeyArray|Float\\[[^]]*\\]": "Array",
    "Real": "float",
    "Source": "str | PathLike | IO",
    "Estimable": "Diffusion | type[Diffusion]",
    "SeriesLike": "Series | DataFrame | ArrayLike | Observations",
    "Quantity": "Callable[[Diffusion], Array]",
    r"pd\.|concurrent\.futures\.|os\.|dist\.": "",
}
_OPENING = """# API reference

Every public name, by task. `python -m tests.api` writes this page from the docstrings, and the
tests run its examples. They take these lines as given:

    import math
    import jax
    import jax.numpy as jnp
    import jaxdiff as jd
    rates = jd.example()[:"2007"]
    fit = jd.fit(jd.Vasicek, rates)"""


def names_in_examples():
    rates = jd.example()[:"2007"]
    modules = {"math": math, "jax": jax, "jnp": jnp, "jd": jd}
    return modules | {"rates": rates, "fit": jd.fit(jd.Vasicek, rates)}


def _is_base(member):
    """`Measurement` is not abstract, since either of two methods completes it."""
    return inspect.isabstract(member) or member is jd.Measurement


def _function(member):
    """What is called with the arguments, or None if users never call it."""
    if isinstance(member, property | functools.cached_property):
        return None
    if not inspect.isclass(member):
        return member
    is_ours_to_build = member in RESULTS or issubclass(member, Exception | int)
    return None if is_ours_to_build or _is_base(member) else member.__init__


def arguments(member):
    def show(p):
        plain = p.default is p.empty or type(p.default).__name__ == "_HAS_DEFAULT_FACTORY_CLASS"
        return p.replace(annotation=p.empty, default=p.empty if plain else p.default)

    function = _function(member)
    found = inspect.signature(function).parameters.values() if function else []
    return [show(p) for p in found if p.name != "self"]


def signature(member):
    return str(inspect.Signature(arguments(member))) if _function(member) else ""


def types(member):
    """Of each argument and of the result, as the source writes them but without its aliases."""
    written = {}
    for owner in reversed(member.__mro__) if inspect.isclass(member) else [member]:
        owner = getattr(owner, "fget", None) or getattr(owner, "func", owner)
        if not owner.__module__.startswith("jaxdiff"):
            continue
        node = ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0]
        if isinstance(node, ast.ClassDef):
            written |= {
                n.target.id: n.annotation for n in node.body if isinstance(n, ast.AnnAssign)
            }
            node = next((n for n in node.body if getattr(n, "name", "") == "__init__"), None)
        if node:
            written |= {n.arg: n.annotation for n in ast.walk(node.args) if isinstance(n, ast.arg)}
            written["return"] = None if inspect.isclass(member) else node.returns
    texts = {k: ast.unparse(v).strip("'") for k, v in written.items() if v}
    for alias, plain in _PLAIN_TYPES.items():
        texts = {k: re.sub(rf"\b(?:{alias})(?:(?<=[.\]])|\b)", plain, v) for k, v in texts.items()}
    return texts


def entries(name, member):
    yield name, member
    if member in RESULTS or _is_base(member) or member in (jd.Status, jd.HullWhite, jd.ZeroCurve):
        for key, inner in vars(member).items():
            kinds = property | functools.cached_property
            documented = isinstance(inner, kinds) or inspect.isroutine(inner)
            if documented and not key.startswith("_") and key != "of":
                yield f"{name}.{key}", getattr(member, key)


def sections():
    listed = {name for names in TASKS.values() for name in names.split()}
    assert set(jd.__all__) - listed == {"plot"}, "give each public name its task"
    return {
        title: [e for name in names.split() for e in entries(name, operator.attrgetter(name)(jd))]
        for title, names in TASKS.items()
    }


def surface():
    lines = [name + signature(member) for found in sections().values() for name, member in found]
    lines += [f"Status.{status.name} = {status.value}" for status in jd.Status]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"jaxdiff {name} {flag}" for p in command.params for flag in p.opts]
    return lines


def _described(name, member):
    typed, depth = types(member), 3 + ("." in name.removeprefix("plot."))
    result = f" -> {typed['return']}" if "return" in typed else ""
    parts = [f"{'#' * depth} `{name}`"]
    if signature(member) or result:
        call = textwrap.fill(name + signature(member) + result, 88, subsequent_indent="    ")
        parts.append(f"```text\n{call}\n```")
    text, *rest = re.split(
        r"(?m)^(Args|Attributes|Returns|Raises|Example):\n", inspect.getdoc(member)
    )

    def item(match):
        return f"- `{match[1]}`" + (f" (`{typed[match[1]]}`)" if match[1] in typed else "") + ":"

    parts.append(text.strip())
    for heading, body in zip(
        rest[::2], (textwrap.dedent(v).strip() for v in rest[1::2]), strict=True
    ):
        if heading == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif heading == "Returns":
            parts.append(f"**Returns:** {body}")
        else:
            items = re.sub(r"(?m)^(\w+):", item, body.replace("\n    ", "\n  "))
            parts.append(items if heading == "Args" else f"**{heading}:**\n\n{items}")
    return parts


def page():
    parts = [_OPENING]
    for title, found in sections().items():
        parts += [f"## {title}", *(part for entry in found for part in _described(*entry))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
