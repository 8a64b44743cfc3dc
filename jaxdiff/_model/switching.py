"""Regimes: some parameters switch between values, by a hidden Markov chain."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._model import parameters
from jaxdiff._model.diffusion import Composite, Diffusion
from jaxdiff._model.inheritance import (
    PROCESS_METHODS,
    Unused,
    has_method,
    held_class,
    require_used,
    unused,
)
from jaxdiff._model.parameters import Declaration, Layout
from jaxdiff._model.recipes import with_recipe
from jaxdiff._model.vector import VectorDiffusion
from jaxdiff._numerics import small
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Real, Scalar
from jaxdiff._runtime.tracing.precision import is_traced
from jaxdiff._runtime.tracing.pytrees import recast


class Switching(Composite):
    """The base of the classes that `switching` builds. They have the parameter `rates`."""

    base: ClassVar[type[Diffusion]]
    switched: ClassVar[tuple[str, ...]]

    def regime(self, index: Any) -> Diffusion:
        """The model that holds in one regime."""

        def own(values: Any) -> Any:
            is_known = not is_traced((values, index))
            return np.asarray(values)[index, ...] if is_known else jnp.asarray(values)[index]

        return recast(self, self.base, **{name: own(getattr(self, name)) for name in self.switched})

    def drift(self, x: Real, t: Real) -> Real:
        """That of the first regime."""
        return self.regime(0).drift(x, t)

    def diffusion(self, x: Real, t: Real) -> Real:
        """That of the first regime."""
        return self.regime(0).diffusion(x, t)


@unused.register
def _unused(model: Switching) -> Unused:
    """Each regime is an instance of the base, which knows nothing of a subclass."""
    kinds = type(model).__mro__
    built = next(kind for kind in kinds if "switched" in vars(kind))
    inherited = {field.name for field in dataclasses.fields(built)}
    added = {name for kind in kinds if kind not in built.__mro__ for name in vars(kind)}
    added |= set(vars(model))
    for name in sorted((added - inherited) & {*PROCESS_METHODS, *dir(model.base), "states"}):
        if not name.startswith(("__", "_abc_")):
            yield name, f"Write it in a subclass of {model.base.__name__}, and let that switch."
    require_used(recast(model, model.base))


def generator(model: Switching) -> Float[Array, "regimes regimes"]:
    rates = vars(model)["rates"]
    rates = rates * (1 - np.eye(len(rates)))
    return rates - jnp.diag(rates.sum(axis=1))


def regime_count(model: Switching) -> int:
    return vars(model)["rates"].shape[-1]


def regime_moves(model: Switching, dt: Scalar) -> Float[Array, "regimes regimes"]:
    """The chance of each regime after a step, from each."""
    return jnp.eye(regime_count(model)) + small.expm1(generator(model) * dt)


def regime_shares(model: Switching) -> Float[Array, " regimes"]:
    """The stationary law. Without its last regime, the generator is safe to eliminate."""
    q = generator(model)
    odds = jnp.append(small.solve(-q[:-1, :-1].T, q[-1:, :-1].T)[0], 1.0)
    return odds / odds.sum()


@functools.lru_cache(maxsize=64)  # the same class again, so that its compiled code is reused
def _build(model: type[Diffusion], names: tuple[str, ...], regimes: int) -> type[Diffusion]:
    required: dict[str, Any] = {}
    optional: dict[str, Any] = {}
    for field in dataclasses.fields(model):
        kept = "default", "default_factory", "metadata", "kw_only"
        settings = {k: getattr(field, k) for k in kept}
        has_default = (
            settings["default"] is not dataclasses.MISSING
            or settings["default_factory"] is not dataclasses.MISSING
        )
        copy = dataclasses.field(**settings)
        if field.name in names and (layout := parameters.layout_of(field)):
            entries = {(i, *k): v for i in range(regimes) for k, v in layout.entries.items()}
            copy = parameters.laid_out(Layout((regimes, *layout.shape), entries))
        (optional if has_default else required)[field.name] = copy
    between = [(i, j) for i, j in np.ndindex(regimes, regimes) if i != j]
    rates = Layout((regimes, regimes), dict.fromkeys(between, Declaration(Interval(0), None)))
    fields = required | {"rates": parameters.laid_out(rates)} | optional
    kinds = {f.name: held_class(model, f) or Array for f in dataclasses.fields(model)}
    namespace = fields | {
        "__annotations__": {name: kinds.get(name, Array) for name in fields},
        "__module__": model.__module__,  # so that it counts as a user's, if its base is
        "base": model,
        "switched": names,
        "domain": model.domain,
    }
    build: Any = type(Diffusion)
    return build(f"Switching{model.__name__}", (Switching,), namespace)


@with_recipe
def switching(model: type[Diffusion], *names: str, regimes: int = 2) -> type[Diffusion]:
    """Build a model class in which the named parameters take a value for each regime.

    A regime holds for a whole step, and then moves by the exponential of the `rates`, where
    `rates[i,j]` is the rate from i to j. The first one comes from their stationary law. A fit
    numbers the regimes so that the first named parameter rises.

    Args:
        model: A class, with any number of states.
        names: The parameters that switch, such as `"sigma"`.
        regimes: How many, from 2 to 6.

    Returns:
        A model class, with `rates` as a further parameter.

    Example:
        >>> Regimes = jd.switching(jd.Vasicek, "sigma")
        >>> Regimes(0.5, 0.05, [0.01, 0.03], rates=[[0, 0.2], [1, 0]]).sigma.tolist()
        [0.01, 0.03]
    """
    is_class = isinstance(model, type) and issubclass(model, Diffusion)
    if not is_class or (issubclass(model, Composite) and not issubclass(model, VectorDiffusion)):
        raise ModelError(
            f"switching needs the class of a process, such as jaxdiff.CIR, not {model!r:.60}."
        )
    if has_method(model, "initial_state"):
        raise ModelError(
            f"{model.__name__} writes initial_state, which regimes cannot start from. Leave it "
            'out, and fit with initial="diffuse".'
        )
    fields = {field.name: parameters.layout_of(field) for field in dataclasses.fields(model)}
    known = [name for name, layout in fields.items() if layout]
    if not names or not set(names) <= set(known):
        raise ModelError(f"Name the parameters that switch, from {', '.join(known)}; not {names}.")
    if taken := {"rates", "base", "switched", "regime"} & set(fields):
        raise ModelError(f"A model that switches cannot have a field {taken.pop()!r}. Rename it.")
    return _build(model, tuple(dict.fromkeys(names)), require_count("regimes", regimes, 6, least=2))
