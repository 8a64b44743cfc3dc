"""Reading a model's code, once for all models that share it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxdiff._model import parameters
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import (
    Diffusion,
)
from jaxdiff._model.inheritance import has_method
from jaxdiff._model.initial import InitialState, has_initial_state
from jaxdiff._model.jumps import has_jumps, jump_coefficients, own_method
from jaxdiff._model.observed import Measurement, StateSpace, reader, writes_law
from jaxdiff._model.system import process_of
from jaxdiff._model.vector import (
    as_argument,
    ends_of,
    has_several_states,
    states_of,
)
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.dependence import Dependence, dependence
from jaxdiff._runtime.tracing.fingerprint import fingerprints, probe, traced_form
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.pytrees import Skeleton, Split
from jaxdiff._runtime.tracing.smoothness import Entries, smoothness

TIME, CONSTANTS = 1, 2  # the arguments of the traced function after the state; parameters follow


Fact = TypeVar("Fact")


@dataclasses.dataclass(frozen=True)
class Structure:
    """A model with only the shapes of its arrays, which is all that its program depends on.

    So what is proved of it holds at all values of the parameters.
    """

    skeleton: Skeleton
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    code: Hashable

    @property
    def model(self) -> Diffusion:
        return self.skeleton.around(self.shapes)

    def arbitrary(self) -> Diffusion:
        """A model of this kind, with valid values that are special in no way."""
        random = np.random.default_rng(0)

        def draw(array: jax.ShapeDtypeStruct) -> np.ndarray:
            # The rows of a wide layer would add up until it saturates, and passes for a constant.
            width = array.shape[-1] if array.ndim > 1 else 1
            return (random.uniform(0.2, 0.6, array.shape) / max(width, 1)).astype(array.dtype)

        arrays = list(map(draw, self.shapes))
        model, values = self.skeleton.around(arrays), {}
        for name, declared in parameters.declarations(model).items():
            value, bounds = random.uniform(0.2, 0.6, ()), declared.bounds
            fits = np.all(bounds.contains(value))
            values[name] = np.asarray(value if fits else bounds.constrain(as_float(value)))
        return parameters.replace(model, values)

    def read(self, function: Callable[[Diffusion, Scalar, Scalar], PyTree]) -> list[Dependence]:
        """How each result of `function(model, x, t)` depends on x, t and the parameters."""
        traced, arrays, values = self._by_parameter(function)
        return dependence(traced, np.float64(0), arrays, *values)

    def entries(self, function: Callable[[Diffusion, State, Scalar], PyTree]) -> PyTree:
        """Where `function(model, states, t)` is smooth. Time is the last of these variables."""
        traced, arrays, values = self._by_parameter(function)
        low, high = ends_of(process_of(self.model))
        program, shapes = jax.make_jaxpr(traced, return_shape=True)(
            low, np.float64(0), arrays, *values
        )
        inputs = [
            Entries.between(low, high, 1 << np.arange(low.size)),
            Entries.between(-math.inf, math.inf, 1 << low.size),
            *[Entries.between(-math.inf, math.inf)] * len(jax.tree.leaves(arrays)),
        ]
        for declared in parameters.declarations(self.model).values():
            inputs.append(Entries.between(declared.bounds.lower, declared.bounds.upper))
        return jax.tree.unflatten(jax.tree.structure(shapes), smoothness(program, inputs))

    def _by_parameter(
        self, function: Callable[..., PyTree]
    ) -> tuple[Callable[..., PyTree], Diffusion, list[Any]]:
        """The function of x, t, the model's arrays and each parameter; and those last arguments."""
        arrays, rest = eqx.partition(self.model, lambda v: isinstance(v, jax.ShapeDtypeStruct))
        values = parameters.values(self.model)

        def traced(x: Scalar, t: Scalar, arrays: Diffusion, *new: Scalar) -> PyTree:
            model = eqx.combine(arrays, rest)
            return function(parameters.replace(model, dict(zip(values, new, strict=True))), x, t)

        return traced, arrays, list(values.values())

    def parameters_in(self, result: Dependence) -> frozenset[str]:
        names = enumerate(parameters.values(self.model), CONSTANTS + 1)
        return frozenset(name for i, name in names if i in result.reads)


@functools.lru_cache(maxsize=4096)
def _proved(prove: Callable[..., Any], structure: Structure, *settings: Hashable) -> Any:
    with jax.core.eval_context():  # the question may come up inside a trace
        return prove(structure, *settings)


def fact(prove: Callable[..., Fact]) -> Callable[..., Fact]:
    """Turn a proof about a `Structure` into a question about a model, which is answered once."""

    @functools.wraps(prove)
    def ask(model: Diffusion | Structure, *settings: Hashable) -> Fact:
        if not isinstance(model, Structure):
            split = Split.of(model)
            code = tuple(object() if each is None else each for each in fingerprints(split))
            model = Structure(split.skeleton, tuple(split.placeholders), code)
        return _proved(prove, model, *settings)

    return ask


def unbatched(module: Any) -> Any:
    """At one value of each parameter: those given may be a batch."""
    values = parameters.values(module)
    return parameters.replace(module, {k: v.ravel()[0] for k, v in values.items() if v.ndim})


def _definition(model: Diffusion, x: Scalar, t: Scalar) -> list[PyTree]:
    """All that defines the process."""
    model = held(process_of(unbatched(model)), t)
    state = x * np.ones(len(states_of(model))) if has_several_states(model) else x
    names = "drift", "diffusion", "discount_rate", "risk_neutral_drift"
    found: list[PyTree] = [
        getattr(model, name)(state, t) for name in names if has_method(model, name)
    ]
    found.append(jax.tree.leaves(getattr(model, "states", None) if state.ndim else model.domain))
    if has_initial_state(model):
        found.append(InitialState.of(model).given)
    if has_jumps(model):
        found += [jump_coefficients(model, state, t), model.jump_size(state, t)]
        if own := own_method(model, "jump_transform"):
            found.append(own(x + 0j))
    return found


def measured(model: Any, x: Scalar, t: Scalar) -> list[PyTree]:
    process, observed = process_of(unbatched(model)), unbatched(model.observed)
    process, observed = held(process, t), held(observed, t)
    state = x * np.ones(len(states_of(process)))
    if writes_law(observed):
        return [observed.law(process, as_argument(process, state), t)]
    return [reader(observed, process)(state, t), observed.deviations(process)]


@probe.register
def _probe_measurement(observed: Measurement, arguments: PyTree) -> Hashable:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, StateSpace))
    model = next((node for node in nodes if isinstance(node, StateSpace)), None)
    return traced_form(measured, model, np.zeros(()), np.zeros(()))


@probe.register
def _probe(model: Diffusion, arguments: PyTree) -> Hashable:
    return traced_form(_definition, model, np.zeros(()), np.zeros(()))
