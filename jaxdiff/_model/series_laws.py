"""The law of one date's series given the state: its density, tails, draws and mean."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaln, ndtr
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxdiff._data.series import Panel
from jaxdiff._model.covariates import held
from jaxdiff._model.diffusion import Diffusion, explained
from jaxdiff._model.jump_sizes import without_wrappers
from jaxdiff._model.observed import (
    Measurement,
    deviations_at,
    has_normal_errors,
    reader,
    writes_law,
)
from jaxdiff._model.vector import as_argument
from jaxdiff._numerics import small
from jaxdiff._runtime.errors import DataError
from jaxdiff._runtime.shapes import Scalar, State
from jaxdiff._runtime.tracing.precision import is_traced

Values = Float[Array, " series"]
Seen = Bool[Array, " series"]
_DRAWS = 64  # in place of a distribution function that NumPyro lacks
_LOG_TAU = math.log(2 * math.pi)


def _log_gamma_ratio(half_df: Array, half_count: Any) -> Array:
    """log Γ(a + b) − log Γ(a) − b log a, which keeps its digits as the tails become normal."""
    a, b = jnp.minimum(half_df, 1e4), half_count
    series = b * (b - 1) / (2 * half_df) * (1 - (2 * b - 1) / (6 * half_df))
    return jnp.where(half_df < 1e4, gammaln(a + b) - gammaln(a) - b * jnp.log(a), series)


def _log_bell(squares: Array, count: Any, df: Array | None) -> Array:
    """Of `count` standardised errors with this sum of squares: normal, or Student's."""
    if df is None:
        return -(squares + count * _LOG_TAU) / 2
    constant = _log_gamma_ratio(df / 2, count / 2) - count * _LOG_TAU / 2
    return constant - (df + count) / 2 * jnp.log1p(squares / df)


class _Part(eqx.Module):
    """The law of some of the series, which are independent of the others."""

    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def log_density(self, values: Values, seen: Seen | None) -> Scalar: ...

    @abc.abstractmethod
    def tails(self, values: Values, key: PRNGKeyArray) -> Float[Array, "series 2"]:
        """The chances below each value and above it. Its own chance is in neither."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> Values: ...

    @abc.abstractmethod
    def mean(self) -> Values: ...

    def could_give(self, values: Values) -> Seen:
        """At some state, and some values of the parameters."""
        return jnp.ones(self.size, bool)

    @property
    def takes_gaps(self) -> bool:
        """Whether some of its series may be missing while others are not."""
        return True


class _Errors(_Part):
    """Independent ones. They are normal, unless they have degrees of freedom."""

    centre: Values
    scale: Values
    df: Array | None

    def log_density(self, values: Values, seen: Seen | None) -> Scalar:
        logs = _log_bell(((values - self.centre) / self.scale) ** 2, 1, self.df)
        return jnp.sum(logs - jnp.log(self.scale), where=seen)

    def tails(self, values: Values, key: PRNGKeyArray) -> Float[Array, "series 2"]:
        z = (values - self.centre) / self.scale
        if self.df is None:
            return ndtr(jnp.stack([z, -z], axis=1))
        df = jnp.minimum(self.df, 1e3)
        beyond = betainc(df / 2, 0.5, df / (df + z**2)) / 2
        both = jnp.stack([beyond, 1 - beyond], axis=1)
        return jnp.where(z[:, None] < 0, both, both[:, ::-1])

    def draw(self, key: PRNGKeyArray) -> Values:
        if self.df is None:
            return self.centre + self.scale * jax.random.normal(key, (self.size,))
        return self.centre + self.scale * jax.random.t(key, self.df, (self.size,))

    def mean(self) -> Values:
        return self.centre


class _Any(_Part):
    law: Any

    def _contains(self, values: Values) -> Seen:
        inside = self.law.support(values.reshape(self.law.shape()))
        return jnp.broadcast_to(jnp.ravel(inside), self.size)

    def log_density(self, values: Values, seen: Seen | None) -> Scalar:
        logs = jnp.ravel(self.law.log_prob(values.reshape(self.law.shape())))
        if self.law.event_shape:  # it has no marginals
            logs = jnp.where(seen is None or seen.all(), logs / self.size, jnp.nan)
        return jnp.sum(jnp.where(self._contains(values), logs, -jnp.inf), where=seen)

    def tails(self, values: Values, key: PRNGKeyArray) -> Float[Array, "series 2"]:
        shaped = values.reshape(self.law.shape())
        try:
            up_to = jnp.ravel(self.law.cdf(shaped))
        except NotImplementedError:
            draws = self.law.sample(key, (_DRAWS,)).reshape(_DRAWS, self.size)
            return jnp.stack([draws < values[None], draws > values[None]], axis=2).mean(0) + 1e-9
        own = jnp.ravel(jnp.exp(self.law.log_prob(shaped))) if self.law.is_discrete else 0.0
        return jnp.maximum(jnp.stack([up_to - own, 1 - up_to], axis=1), 1e-17)

    def draw(self, key: PRNGKeyArray) -> Values:
        return jnp.ravel(self.law.sample(key)).astype(float)

    def mean(self) -> Values:
        try:
            return jnp.broadcast_to(jnp.ravel(self.law.mean), self.size)
        except NotImplementedError:
            return jnp.full(self.size, jnp.nan)

    def could_give(self, values: Values) -> Seen:
        if not is_traced(self.law.support):
            return self._contains(values)
        is_count = (values == jnp.round(values)) & (values >= 0)
        return is_count | (not self.law.is_discrete)

    @property
    def takes_gaps(self) -> bool:
        return not self.law.event_shape


class _Correlated(_Any):
    """A multivariate normal or Student's law, whose marginals are of its own kind."""

    def _of_all(self, values: Values) -> Scalar:
        """Number by number, which takes far less to compile and to differentiate than a solve."""
        has_root, indices = not self._has_covariance, range(self.size)
        given = self.law.scale_tril if has_root else self.law.covariance_matrix
        rows, errors = [list(row) for row in given], list(values - self.law.loc)
        for i in indices:
            if not has_root:  # Cholesky's step
                rows[i][i] = jnp.sqrt(rows[i][i])
            errors[i] /= rows[i][i]
            for j in indices[i + 1 :]:
                if not has_root:
                    rows[j][i] /= rows[i][i]
                    for k in indices[i + 1 : j + 1]:
                        rows[j][k] -= rows[j][i] * rows[k][i]
                errors[j] -= rows[j][i] * errors[i]
        squares, df = jnp.asarray(sum(each**2 for each in errors)), getattr(self.law, "df", None)
        return _log_bell(squares, self.size, df) - sum(jnp.log(abs(rows[i][i])) for i in indices)

    @property
    def _has_covariance(self) -> bool:
        """As it was given, so that NumPyro's own root of it is never computed."""
        return "covariance_matrix" in vars(self.law) and not hasattr(self.law, "df")

    def _shape(self) -> tuple[Array, Array | None]:
        if self._has_covariance:
            return self.law.covariance_matrix, None
        root = self.law.scale_tril
        return small.product(root, root.T), getattr(self.law, "df", None)

    def log_density(self, values: Values, seen: Seen | None) -> Scalar:
        if seen is None and self.size <= 6:
            return self._of_all(values)
        seen = jnp.ones(self.size, bool) if seen is None else seen
        (matrix, df), errors = self._shape(), jnp.where(seen, values - self.law.loc, 0.0)
        matrix = jnp.where(seen[:, None] & seen[None], matrix, np.eye(self.size))
        solved, pivots = small.solve(matrix, errors[:, None])
        return _log_bell(jnp.sum(errors * solved[:, 0]), seen.sum(), df) - jnp.log(pivots).sum() / 2

    def tails(self, values: Values, key: PRNGKeyArray) -> Float[Array, "series 2"]:
        matrix, df = self._shape()
        return _Errors(self.size, self.law.loc, jnp.sqrt(matrix.diagonal()), df).tails(values, key)

    @property
    def takes_gaps(self) -> bool:
        return True


def _part(law: Any) -> _Part:
    from numpyro import distributions

    if not isinstance(law, distributions.Distribution):
        raise TypeError(f"it returned {type(law).__name__}")
    if len(law.shape()) > 1:
        raise TypeError(f"its distribution has the shape {law.shape()}")
    size, law = math.prod(law.shape()), without_wrappers(law)
    if type(law) in (distributions.Normal, distributions.StudentT):
        centre, scale = (jnp.broadcast_to(v, size) for v in (law.loc, law.scale))
        return _Errors(size, centre, scale, getattr(law, "df", None))
    joint = distributions.MultivariateNormal, distributions.MultivariateStudentT
    return (_Correlated if type(law) in joint else _Any)(size, law)


class SeriesLaw(NamedTuple):
    """Of all series, in independent parts."""

    parts: list[_Part]

    def _each(self, *columns: Any) -> list[tuple[Any, ...]]:
        sizes = [part.size for part in self.parts]
        if sum(sizes) != columns[0].size:
            raise DataError(
                f"The measurement gives {sum(sizes)} series, but the data has {columns[0].size}."
            )
        pieces = ([None] * len(sizes) if v is None else jax.lax.split(v, sizes) for v in columns)
        return list(zip(self.parts, *pieces, strict=True))

    def log_density(self, values: Values, seen: Seen | None) -> Scalar:
        """Of those that are `seen`, or of all. The others must hold values that could have been."""
        return jnp.stack([part.log_density(*own) for part, *own in self._each(values, seen)]).sum()

    def tails(self, values: Values, key: PRNGKeyArray) -> Float[Array, "series 2"]:
        return jnp.concatenate([part.tails(own, key) for part, own in self._each(values)])

    def draw(self, key: PRNGKeyArray) -> Values:
        keys = jax.random.split(key, len(self.parts))
        return jnp.concatenate([part.draw(k) for part, k in zip(self.parts, keys, strict=True)])

    def mean(self) -> Values:
        return jnp.concatenate([part.mean() for part in self.parts])

    def could_give(self, values: Values) -> Seen:
        return jnp.concatenate([part.could_give(own) for part, own in self._each(values)])

    def takes_gaps(self, seen: Seen) -> Array:
        whole = [own.all() | ~own.any() | part.takes_gaps for part, own in self._each(seen)]
        return jnp.stack(whole).all()


def series_law(
    observed: Any, process: Diffusion, floor: Array | float = 0.0
) -> Callable[[State, Scalar], SeriesLaw]:
    """As a function of the state and the time. Errors have at least the deviation `floor`."""

    def own(x: State, t: Scalar) -> SeriesLaw:
        with explained(
            observed, "law", "a NumPyro distribution over the series, or a list of them"
        ):
            found = held(observed, t).law(held(process, t), as_argument(process, x), t)
            return SeriesLaw(
                list(map(_part, found if isinstance(found, list | tuple) else [found]))
            )

    if writes_law(observed):
        return own
    read, df = reader(observed, process), None if has_normal_errors(observed) else observed.df

    def with_errors(x: State, t: Scalar) -> SeriesLaw:
        means, scale = read(x, t), jnp.sqrt(deviations_at(observed, process, t) ** 2 + floor**2)
        scale = scale if df is None else scale * jnp.sqrt(1 - 2 / df)
        if jnp.shape(scale) not in ((), (1,), means.shape):
            raise DataError(
                f"{type(observed).__name__} gives {means.size} values, but there are {scale.size} "
                "series or deviations."
            )
        return SeriesLaw([_Errors(means.size, means, jnp.broadcast_to(scale, means.size), df)])

    return with_errors


def series_means(observed: Measurement, process: Diffusion) -> Callable[[State, Scalar], Values]:
    if writes_law(observed):
        return lambda x, t: series_law(observed, process)(x, t).mean()
    return reader(observed, process)


class Dates(NamedTuple):
    """One date of a `Panel`, or a batch of them, as a law takes it."""

    values: Array
    seen: Array | None
    times: Array
    weight: Array

    @classmethod
    def of(cls, data: Panel) -> "Dates":
        return cls(data.filled(), data.seen, data.times, data.weight)

    def log_density(self, law: Callable[[State, Scalar], SeriesLaw], x: State) -> Scalar:
        """Of one date, given the state."""
        return jnp.where(
            self.weight > 0, law(x, self.times).log_density(self.values, self.seen), 0.0
        )
