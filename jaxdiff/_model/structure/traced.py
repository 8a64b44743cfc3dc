"""What a model's code shows of its structure. It is read once for each kind of model."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import (
    Diffusion,
    coefficient,
    domain,
    drift,
    explained,
    volatility,
)
from jaxdiff._model.inheritance import has_method
from jaxdiff._model.jumps import has_jumps, jump_coefficients, jump_rates, own_method
from jaxdiff._model.observed import Measurement, StateSpace, reader, shows_states
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import (
    covariance_rate,
    drift_vector,
    ends_of,
    has_several_states,
    has_short_rate,
    loadings,
    short_rate,
    states_of,
)
from jaxdiff._numerics.interval import MovingInterval
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.dependence import Dependence, dependence
from jaxdiff._runtime.tracing.fingerprint import fingerprints, probe, traced_form
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._runtime.tracing.smoothness import Entries, smoothness
from jaxdiff._runtime.tracing.split import Skeleton, Split

_TIME, _CONSTANTS = 1, 2  # the arguments of the traced function after the state; parameters follow


@dataclasses.dataclass(frozen=True)
class Structure:
    """Facts that hold at all values of the parameters. A degree is inf where none is evident."""

    uses_time: bool
    drift_degree: float
    variance_degree: float
    drift_parameters: frozenset[str]
    may_end: bool  # whether the diffusion may have a fixed zero that the domain does not declare


@dataclasses.dataclass(frozen=True)
class Kind:
    """A model with only the shapes of its arrays, which is all that its program depends on."""

    skeleton: Skeleton
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    code: Hashable

    @classmethod
    def of(cls, model: Diffusion) -> "Kind":
        split = Split.of(model)
        code = tuple(object() if each is None else each for each in fingerprints(split))
        return cls(split.skeleton, tuple(split.placeholders), code)

    @property
    def model(self) -> Diffusion:
        return self.skeleton.around(self.shapes)

    def arbitrary(self) -> Diffusion:
        """A model of this kind, with valid values that are special in no way."""
        random = np.random.default_rng(0)
        arrays = [random.uniform(0.2, 0.6, s.shape).astype(s.dtype) for s in self.shapes]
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
        low, high = ends_of(lower(self.model).dynamics)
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
        names = enumerate(parameters.values(self.model), _CONSTANTS + 1)
        return frozenset(name for i, name in names if i in result.reads)


def _coefficients(model: Diffusion, x: Scalar, t: Scalar) -> list[PyTree]:
    """The drift, the variance, and then whatever defines the jumps."""
    model = process_of(_single(model))
    if has_several_states(model):
        state = x * np.ones(len(states_of(model)))
        return [drift_vector(model, state, t), covariance_rate(model, state, t)]
    jumps = jump_coefficients(model, x, t) if has_jumps(model) else []
    return [drift(model, x, t), volatility(model, x, t) ** 2, jumps]


def _single(module: Any) -> Any:
    """At one value of each parameter: those given may be a batch."""
    values = parameters.values(module)
    return parameters.replace(module, {k: v.ravel()[0] for k, v in values.items() if v.ndim})


def _definition(model: Diffusion, x: Scalar, t: Scalar) -> list[PyTree]:
    """All that defines the process."""
    model = process_of(_single(model))
    state = x * np.ones(len(states_of(model))) if has_several_states(model) else x
    names = "drift", "diffusion", "discount_rate", "risk_neutral_drift"
    found: list[PyTree] = [
        getattr(model, name)(state, t) for name in names if has_method(model, name)
    ]
    found.append(jax.tree.leaves(getattr(model, "states", None) if state.ndim else model.domain))
    if has_jumps(model):
        found += [jump_coefficients(model, x, t), model.jump_size(x, t)]
        if own := own_method(model, "jump_transform"):
            found.append(own(x + 0j))
    return found


def _measured(model: StateSpace, x: Scalar, t: Scalar) -> list[PyTree]:
    state, process = x * np.ones(len(states_of(model.process))), _single(model.process)
    observed = _single(model.observed)
    return [reader(observed, process)(state, t), observed.deviations(process)]


@probe.register
def _probe_measurement(observed: Measurement, arguments: PyTree) -> Hashable:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, StateSpace))
    model = next((node for node in nodes if isinstance(node, StateSpace)), None)
    return traced_form(_measured, model, np.zeros(()), np.zeros(()))


@probe.register
def _probe(model: Diffusion, arguments: PyTree) -> Hashable:
    return traced_form(_definition, model, np.zeros(()), np.zeros(()))


@functools.lru_cache(maxsize=256)
def _structure(kind: Kind) -> Structure:
    mean, variance, *jumps = kind.read(_coefficients)
    movers = variance.moves_zeros
    # A zero that moves with time is left out: there is no one interval for it.
    fixed_zeros = 0 in variance.reads and _TIME not in movers
    return Structure(
        uses_time=any(_TIME in each.reads for each in (mean, variance, *jumps)),
        drift_degree=mean.degree,
        variance_degree=variance.degree,
        drift_parameters=kind.parameters_in(mean),
        may_end=fixed_zeros
        and lower(kind.model).is_plain
        and not isinstance(states := domain(kind.model), MovingInterval)
        and (max(movers, default=0) > _CONSTANTS or not states.bounded),
    )


@functools.lru_cache(maxsize=256)
def _has_polynomial_jumps(kind: Kind, order: int) -> bool:
    # One order at a time: a model may give its moments as one array, which has one degree.
    orders = range(1, order + 1)
    rates = kind.read(lambda model, x, t: [jump_rates(model, x, t, k)[-1] for k in orders])
    return all(rate.degree <= k for k, rate in enumerate(rates, 1))


@functools.lru_cache(maxsize=256)
def _map_parameters(kind: Kind) -> frozenset[str]:
    mapped = closed_forms(kind.model).mapped
    assert mapped
    return kind.parameters_in(kind.read(lambda model, x, _: mapped(model).map(x))[0])


@functools.lru_cache(maxsize=256)
def _reading(kind: Kind) -> Dependence:
    return kind.read(lambda model, x, t: _measured(cast(StateSpace, model), x, t)[0])[0]


class Smoothness(NamedTuple):
    """Of the entries of each method of a process."""

    drift: Entries
    diffusion: Entries
    jumps: list[Entries]


def _methods(model: Diffusion, x: State, t: Scalar) -> Smoothness:
    model, jumps = process_of(_single(model)), []
    if has_jumps(model):
        with explained(model, "jump_size", "a NumPyro distribution of one number"):
            law = jax.tree.leaves(model.jump_size(x[0], t))
        jumps = [coefficient(model, "jump_intensity", x[0], t), *filter(eqx.is_array, law)]
    if has_several_states(model):
        root: Any = loadings(model, x, t)
    else:  # with its sign, which `loadings` drops by a kink of its own
        root = coefficient(model, "diffusion", x, t)[None]
    return Smoothness(cast(Any, drift_vector(model, x, t)), root, cast(Any, jumps))


@functools.lru_cache(maxsize=256)
def smoothness_of(kind: Kind) -> Smoothness:
    return kind.entries(_methods)


def is_smooth_in_time(model: Diffusion) -> bool:
    """Whether no coefficient passes t through a comparison, a rounding, a lookup or the like."""
    if not uses_time(model):
        return True
    found, time = smoothness_of(Kind.of(model)), 1 << len(states_of(process_of(model)))
    return not any(np.any(v.kinks & time) for v in (found.drift, found.diffusion, *found.jumps))


@functools.lru_cache(maxsize=256)
def _reading_kinks(kind: Kind) -> np.ndarray:
    def read(model: Diffusion, x: State, t: Scalar) -> Array:
        process, _, observed = lower(_single(model))
        return reader(observed, process)(x, t)

    return kind.entries(read).kinks


def has_kinked_slopes(model: Diffusion) -> bool:
    """Whether the slope of the drift, or of a user's measurement, may jump as the state moves."""
    process, _, observed = lower(model)
    kinks = [smoothness_of(Kind.of(process)).drift.kinks]
    if type(observed).__module__.partition(".")[0] != "jaxdiff":
        kinks.append(_reading_kinks(Kind.of(model)))
    return any(np.any(each & (1 << len(states_of(process))) - 1) for each in kinks)


def may_be_undefined(model: Diffusion) -> bool:
    """Whether a coefficient may have no value at some states within their ranges, as √(y − x)."""
    found, states = smoothness_of(Kind.of(model)), (1 << len(states_of(model))) - 1
    return bool(np.any(found.drift.ends & states) or np.any(found.diffusion.ends & states))


def is_gaussian_in_time(model: Diffusion) -> bool:
    """Whether the drift is linear and the diffusion free of the state, whatever they do with t."""
    process, known = process_of(model), structure(model)
    is_free = not has_jumps(process) and bool(np.isinf(ends_of(process)).all())
    return is_free and known.drift_degree <= 1 and known.variance_degree == 0


def is_algebraic(kind: Kind) -> bool:
    """Whether the coefficients keep one form at all states, so that a few states can show it."""
    known = _structure(kind)
    if known.drift_degree <= 1 and known.variance_degree == 0 and not has_jumps(kind.model):
        return True
    found = smoothness_of(kind)
    unproved = [found.drift] * (known.drift_degree > 1) + found.jumps
    unproved += [found.diffusion] * (known.variance_degree > 1)
    return not any(each.bends.any() for each in unproved)


def _rate(model: Diffusion, x: Array, t: Scalar) -> Scalar:
    return short_rate(_single(model), x * np.ones(len(states_of(model))), t)


@functools.lru_cache(maxsize=256)
def _rate_dependence(kind: Kind) -> Dependence:
    return kind.read(_rate)[0]


def rate_uses_time(model: Diffusion) -> bool:
    return _TIME in _rate_dependence(Kind.of(model)).reads


def has_algebraic_rate(kind: Kind) -> bool:
    """As `is_algebraic`, for a short rate; which must be free of time too."""
    if not has_short_rate(kind.model) or _TIME in (rate := _rate_dependence(kind)).reads:
        return False
    return rate.degree <= 1 or not kind.entries(_rate).bends.any()


def is_measured_linearly(model: Diffusion) -> bool:
    """Whether the observations are linear in the state, in a way that does not change with time."""
    if shows_states(lower(model).observed):
        return True
    found = _reading(Kind.of(model))
    return found.degree <= 1 and _TIME not in found.reads


def structure(model: Diffusion) -> Structure:
    return _structure(Kind.of(model))


def uses_time(model: Diffusion) -> bool:
    return structure(model).uses_time


def may_end(model: Diffusion) -> bool:
    return structure(model).may_end


def is_polynomial(model: Diffusion, order: int) -> bool:
    """Whether the generator maps the polynomials of each degree up to `order` into themselves."""
    known = structure(model)
    if known.uses_time or known.drift_degree > 1 or (order > 1 and known.variance_degree > 2):
        return False
    return not has_jumps(model) or _has_polynomial_jumps(Kind.of(model), order)


def map_parameters(model: Diffusion) -> frozenset[str]:
    """The parameters on which the series of the underlying process depends."""
    return _map_parameters(Kind.of(model)) if closed_forms(model).mapped else frozenset()
