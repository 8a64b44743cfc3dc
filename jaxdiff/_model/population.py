"""One model for many subjects, whose parameters are shared, separate or random."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._data.schedule import Schedule
from jaxdiff._model import parameters
from jaxdiff._model.covariates import unbound, with_schedules
from jaxdiff._model.diffusion import Diffusion, Group, name_of
from jaxdiff._model.parameters import Declaration, Layout
from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Count, Real, Vector

MOST_RANDOM = 6
MOST_SEPARATE = 500  # parameters in all, since the search keeps a full matrix of curvatures


def spread_of(name: str) -> str:
    return f"sd({name})"


@functools.lru_cache(maxsize=64)
def _layout(entries: tuple[tuple[str, Declaration], ...]) -> Layout:
    declared: Any = {(i,): each for i, (_, each) in enumerate(entries)}
    return Layout((len(entries),), declared, {(i,): label for i, (label, _) in enumerate(entries)})


class Population(Group):
    """`typical` holds the shared parameters, and the medians of the random ones."""

    typical: Any
    schedules: dict[str, Schedule]  # with a first axis for the subjects
    firsts: Any  # of each subject's dates, among all of them
    dates: Any  # how many each has
    length: int = eqx.field(static=True)  # to which they are padded
    separate: tuple[str, ...] = eqx.field(static=True)
    random: tuple[str, ...] = eqx.field(static=True)
    counts_first: bool = eqx.field(static=True)  # though it is seen exactly, by the stationary law
    _own_entries: tuple[tuple[str, Declaration], ...] = eqx.field(static=True)
    _own: Any = parameters.laid_out(lambda model: _layout(model._own_entries))
    _spreads: Any = parameters.laid_out(
        lambda model: _layout(
            tuple((spread_of(name), Declaration(Interval(0), None)) for name in model.random)
        )
    )

    @classmethod
    def of(
        cls,
        model: Diffusion,
        subjects: Iterable[Any],
        dates: np.ndarray,
        schedules: Mapping[str, Schedule],
        separate: Iterable[str] | None,
        random: Iterable[str] | None,
        counts_first: bool = False,
    ) -> "Population":
        """The `schedules` have the subjects' dates end to end."""
        own, drawn = _varying(model, "separate", separate), _varying(model, "random", random)
        _require_few(own, drawn, dates.size)
        declared, values = parameters.declarations(model), parameters.values(model)
        entries = tuple((f"{k}[{name}]", declared[k]) for k in own for name in subjects)
        firsts, longest = np.cumsum(dates) - dates, int(dates.max())
        length = longest + -longest % 2 ** max(longest.bit_length() - 3, 0)
        rows = firsts[:, None] + np.minimum(np.arange(length), dates[:, None] - 1)
        stacked = {name: Schedule(*each.rows(rows)) for name, each in schedules.items()}
        model = with_schedules(model, jax.tree.map(lambda v: v[dates.argmax()], stacked))
        starts = np.repeat([float(values[name]) for name in own], dates.size)
        spreads = [usual_spread(model, name, 0.0) for name in drawn]
        settings = length, own, drawn, counts_first, entries
        return cls(model, stacked, firsts, dates, *settings, starts, spreads)

    @property
    def count(self) -> int:
        return len(self.dates)

    def drift(self, x: Any, t: Real) -> Any:
        return self.typical.drift(x, t)

    def diffusion(self, x: Any, t: Real) -> Any:
        return self.typical.diffusion(x, t)

    def labels_of(self, name: str) -> list[str]:
        """Those under which one of the model's parameters is estimated."""
        if name not in self.separate:
            return [name, *[spread_of(name)] * (name in self.random)]
        first = self.separate.index(name) * self.count
        return [label for label, _ in self._own_entries[first : first + self.count]]

    def member(self, place: Count | int, effects: Vector | None = None) -> Diffusion:
        """One subject's model. Its `effects` are standard normal, and zero by default."""
        own = jnp.reshape(self._own, (-1, self.count))
        values = {name: own[k, place] for k, name in enumerate(self.separate)}
        medians, declared = parameters.values(self.typical), parameters.declarations(self.typical)
        for k, name in enumerate(() if effects is None else self.random):
            scale = Interval(declared[name].bounds.lower, declared[name].bounds.upper)
            shift = self._spreads[k] * jnp.asarray(effects)[k]
            values[name] = scale.constrain(scale.unconstrain(medians[name]) + shift)
        schedules = jax.tree.map(lambda v: jnp.asarray(v)[place], self.schedules)
        return with_schedules(parameters.replace(self.typical, values), schedules)

    def median(self) -> Diffusion:
        """`typical`, with each separate parameter at its median over the subjects."""
        own = jnp.reshape(self._own, (-1, self.count))
        values = {name: jnp.median(own[k]) for k, name in enumerate(self.separate)}
        return parameters.replace(self.typical, values)


def usual_spread(model: Diffusion, name: str, scale: Real) -> Real:
    """A wide one, since a search finds no slope where a spread is too small."""
    if parameters.declarations(model)[name].bounds.bounded:
        return 0.5
    size = jnp.maximum(jnp.abs(parameters.values(model)[name]) / 2, scale)
    return jnp.where(size > 0, size, 1.0)


def _varying(model: Diffusion, option: str, names: Iterable[str] | None) -> tuple[str, ...]:
    """In the model's order. An array's name stands for each of its entries."""
    listed = [names] if isinstance(names, str) else list(names or ())
    known, given = (
        parameters.declarations(model),
        parameters.one_by_one(model, dict.fromkeys(listed)),
    )
    for name in given.keys() - known.keys():
        raise ModelError(
            f"{option} names {name!r}, but the parameters of {name_of(model)} are "
            f"{', '.join(known)}."
        )
    return tuple(name for name in known if name in given)


def _require_few(separate: tuple[str, ...], random: tuple[str, ...], subjects: int) -> None:
    for name in set(separate) & set(random):
        raise ModelError(f"{name} is either separate or random, and cannot be both.")
    if len(random) > MOST_RANDOM:
        raise ModelError(
            f"{len(random)} parameters are random; the limit is {MOST_RANDOM}. Share the others."
        )
    if (count := len(separate) * subjects) > MOST_SEPARATE:
        raise ModelError(
            f"Separate values for {subjects:,} subjects are {count:,} parameters; the limit is "
            f"{MOST_SEPARATE}. Use random=, or jaxdiff.fit_each."
        )
    if random and subjects < 2:
        raise ModelError("A random parameter needs two subjects or more. Leave random out.")


def is_population(model: Any) -> TypeGuard[Population]:
    return isinstance(model, Population)


def as_shown(model: Diffusion) -> Diffusion:
    """As users get a fitted model: of one subject, and without the sample's covariates."""
    return unbound(model.median() if is_population(model) else model)


class OfShown(eqx.Module):
    """A user's function of the model."""

    function: Callable[[Diffusion], Any]

    def __call__(self, model: Diffusion) -> Any:
        return self.function(as_shown(model))
