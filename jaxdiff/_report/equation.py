"""A model's equation and what is seen of it, in words. They are read off the model's own code."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._catalogue.curves.maturities import listed
from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._catalogue.curves.yields import Yields
from jaxdiff._catalogue.jumps import Kou, Merton
from jaxdiff._catalogue.laws import Counts, Returns
from jaxdiff._catalogue.several_states import Bates
from jaxdiff._model.covariates import all_held
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.inheritance import replaces
from jaxdiff._model.jumps import has_jumps, jumping_places
from jaxdiff._model.observed import Averaged, Noisy, Only, writes_law
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import has_several_states, states_of
from jaxdiff._runtime.tracing.formulas import NoFormulaError, Term, add, formulas, term

_LONGEST = 330
_PROPORTIONAL: dict[type, str] = {
    Merton: "Normal(mean, spread)",
    Kou: "exponential, of the mean up with the chance up_probability, and else of the mean -down",
}


def _named(name: str, shape: tuple[int, ...]) -> np.ndarray:
    found = np.empty(shape, object)
    for index in np.ndindex(shape):
        found[index] = Term(f"{name}[{','.join(map(str, index))}]" if index else name)
    return found


def _read(process: Diffusion, method: Callable[[Any, Any, Any], Any]) -> list[np.ndarray]:
    arrays, rest = eqx.partition(process, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten_with_path(arrays)
    names = [_named(str(path[-1]).lstrip("."), leaf.shape) for path, leaf in leaves]
    x = (
        np.array([Term(k) for k in states_of(process)])
        if has_several_states(process)
        else _named("X", ())
    )

    def call(x: Any, t: Any, *values: Any) -> Any:
        return method(eqx.combine(jax.tree.unflatten(tree, values), rest), x, t)

    return formulas(call, x, _named("t", ()), *names)


def _line(state: str, coefficients: list[Any], differentials: list[str]) -> str:
    parts = [
        Term(f"{term(value).within(1)} {differential}")
        for value, differential in zip(coefficients, differentials, strict=True)
        if value != 0
    ]
    return f"{state} = {term(functools.reduce(add, parts, 0)).text}"


def _diffusive(process: Diffusion) -> list[str]:
    drift, diffusion = _read(
        process, lambda m, x, t: [jnp.asarray(f(x, t), float) for f in (m.drift, m.diffusion)]
    )
    if not has_several_states(process):
        return [_line("dX", [drift.item(), diffusion.item()], ["dt", "dW"])]
    shocks = ["dt", *(f"dW{i + 1}" for i in range(diffusion.shape[1]))]
    rows = zip(states_of(process), drift, diffusion, strict=True)
    return [_line(f"d {name}", [mean, *loadings], shocks) for name, mean, loadings in rows]


def _jumps(process: Any) -> str:
    if type(process) in _PROPORTIONAL:
        law = _PROPORTIONAL[type(process)]
        return f" + X*(exp(J) - 1) dN, where N jumps at the rate intensity, and J is {law}"
    text = " + J dN"
    with contextlib.suppress(NoFormulaError):
        (rate,) = _read(process, lambda m, x, t: m.jump_intensity(x, t))
        text += f", where N jumps at the rate {term(rate.item()).text}"
        kinds = []

        def settings(model: Any, x: Any, t: Any) -> list[Any]:
            kinds.append(law := model.jump_size(x, t))
            return [getattr(law, name) for name in law.arg_constraints]

        if (values := _read(process, settings)) and not any(value.ndim for value in values):
            given = ", ".join(term(value.item()).text for value in values)
            text += f", and J is {type(kinds[0]).__name__}({given})"
    return text


def _vector_jumps(process: Any) -> str:
    if type(process) is Bates:
        return (
            "\nAt the rate intensity, price is multiplied by exp(J), and J is Normal(mean, spread)"
        )
    names = (list(states_of(process))[i] for i in jumping_places(process))
    return f"\nAt the rate jump_intensity, jump_size is added to {' and '.join(names)}"


def equation(model: Diffusion) -> str:
    """With a line for each state. One too long to read is given in general terms."""
    process = unfloored(all_held(process_of(model)))[0]
    try:
        text = "\n".join(_diffusive(process))
    except NoFormulaError:
        text = ""
    if not 0 < len(text) < _LONGEST:
        owner = next(kind for kind in type(process).__mro__ if "drift" in vars(kind))
        is_whole = (
            "diffusion" in vars(owner) and vars(owner)["diffusion"] is type(process).diffusion
        )
        stated = (owner.__doc__ or "").partition("\n")[0].removesuffix(".").replace("`", "")
        text = (
            stated
            if is_whole and stated.startswith("dX =")
            else "dX = drift(X, t) dt + diffusion(X, t) dW"
        )
    if has_jumps(process):
        text += (_vector_jumps if has_several_states(process) else _jumps)(process)
    if (system := lower(model)).switches:
        switched = " and ".join(system.dynamics.switched)
        text += f", with {switched} set by one of {system.regimes} regimes"
    return text


def what_is_seen(model: Diffusion) -> str | None:
    """None if it is the state itself."""
    process, observed = process_of(model), lower(model).observed
    match observed:
        case None:
            return None
        case Counts() if not replaces(observed, Counts, "law"):
            return "a Poisson count with the mean exp(state)"
        case Returns() if not replaces(observed, Returns, "law"):
            law = "Student's t" if observed.heavy_tails else "normal"
            return f"a {law} value with the mean 0 and the variance exp(state)"
        case _ if writes_law(observed):
            return f"a draw from {type(observed).__name__}.law"
        case Averaged():
            return "the mean over each period"
        case Noisy():
            law = "Student's t" if observed.heavy_tails else "normal"
            return f"the state plus a {law} error, whose standard deviation is noise"
        case Only():
            names = list(states_of(process))
            return f"{', '.join(names[i] for i in observed.places(process))} alone"
        case Yields():
            at = f" at {listed(observed.maturities)}," if observed.maturities else ""
            return (
                f"{observed.kind} yields{at} plus normal errors; noise is their standard deviation"
            )
    return f"{type(observed).__name__}.observe, plus normal errors"
