"""A row's own methods, as NumPy functions of many states at once, in the shape (paths, states).

Covariates reach them only as keywords: the model is built anew with the values of each time.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg

import jaxdiff as jd

_JUMPS_AT_ONCE = 2048


def _law(seen, process, x, t):
    """Of independent series."""
    if isinstance(seen, jd.Noisy):
        return dist.StudentT(seen.df, jnp.ravel(x), seen.noise * jnp.sqrt(1 - 2 / seen.df))
    return seen.law(process, x, t)


class Equations:
    def __init__(self, row, *, risk_neutral=False):
        self.row, self.size = row, np.size(row.start)
        self.start = np.atleast_1d(np.asarray(row.start, float))
        self.is_vector = issubclass(row.model, jd.VectorDiffusion)
        self.has_jumps = hasattr(row.model, "jump_intensity")
        ranges = row.model.states.values() if self.is_vector else [row.model.domain]
        self.lower, self.upper = np.array(list(ranges), float).T

        is_priced = risk_neutral and hasattr(row.model, "risk_neutral_drift")
        self.drift = self._method("risk_neutral_drift" if is_priced else "drift", (self.size,))
        self.diffusion = self._method("diffusion", (self.size, -1))
        self.intensity = self._method("jump_intensity", ())
        self.short_rate = self._over_paths(
            lambda m, x, t: m.discount_rate(x, t) if hasattr(m, "discount_rate") else x, ()
        )
        self.jump_moments = self._over_paths(
            lambda m, x, t: [m.jump_size(x, t).mean, m.jump_size(x, t).variance], (2,)
        )
        self._jump = self._over_paths(lambda m, x, t, key: m.jump_size(x, t).sample(key), (-1,))
        names = list(row.model.states) if self.is_vector else ["state"]
        jumping = getattr(row.model, "jump_states", ()) or names
        self._onto_states = np.eye(self.size)[list(map(names.index, jumping))]
        self.log_law = self._measured(lambda seen, m, x, t, y: _law(seen, m, x, t).log_prob(y))
        self._draw = self._measured(lambda seen, m, x, t, key: _law(seen, m, x, t).sample(key))
        self._observe = self._measured(lambda seen, m, x, t: seen.observe(m, x, t))

    def _method(self, name, shape):
        return self._over_paths(lambda m, x, t: getattr(m, name)(x, t), shape)

    def _over_paths(self, function, shape):
        return self._batched(lambda row: function, shape)

    def _measured(self, function):
        """Of a function that takes the measurement first."""
        return self._batched(
            lambda row: functools.partial(function, row.whole_model.observed), (-1,)
        )

    def _batched(self, function_of, shape):
        def one(t, covariates, x, regime, *more):
            with jax.ensure_compile_time_eval():  # a model checks its values as it is built
                row = self.row.holding(covariates)
                function, regimes = function_of(row), row.regimes
            x = x if self.is_vector else x[0]
            each = [jnp.asarray(function(m, x, t, *more), float) for m in regimes]
            return functools.reduce(
                lambda kept, i: jnp.where(regime == i, each[i], kept), range(1, len(each)), each[0]
            ).reshape(shape)

        @jax.jit
        def batched(t, covariates, *columns):
            return jax.vmap(functools.partial(one, t, covariates))(*columns)

        def call(x, t, regime=None, *more):
            regime = np.zeros(len(x), int) if regime is None else regime
            return np.asarray(batched(np.float64(t), self.row.covariates_at(t), x, regime, *more))

        return call

    def inside(self, x):
        return np.clip(x, self.lower + 1e-12, self.upper - 1e-12)

    def jump(self, random, x, t, regime):
        """A draw of each path's jump, in batches of one size so that they compile once."""
        sizes = []
        for first in range(0, len(x), _JUMPS_AT_ONCE):
            paths = np.minimum(first + np.arange(_JUMPS_AT_ONCE), len(x) - 1)
            keys = random.integers(2**32, size=(_JUMPS_AT_ONCE, 2), dtype=np.uint32)
            sizes.append(self._jump(x[paths], t, regime[paths], keys))
        return np.concatenate(sizes)[: len(x)] @ self._onto_states

    def draw(self, random, x, t):
        return self._draw(x, t, None, random.integers(2**32, size=(len(x), 2), dtype=np.uint32))

    def observe(self, x, t):
        return self._observe(x, t) if self.row.places is None else x[:, self.row.places]

    @functools.cached_property
    def deviations(self):
        if self.row.has_law:
            return np.zeros(1)
        width = self.observe(self.start[None], self.row.t0).shape[1]
        if self.row.observed is None:
            return np.zeros(width)
        row = self.row.holding(self.row.covariates_at(self.row.t0))
        return np.broadcast_to(row.whole_model.observed.deviations(row.regimes[0]), width)

    def regime_moves(self, dt):
        rates = np.array(self.row.values.get("rates", [[0]]), float)
        return linalg.expm((rates - np.diag(rates.sum(axis=1))) * dt)


def tangent(function, x):
    """The value and the Jacobian at one state, by central differences."""
    h = 1e-5 * (np.abs(x) + 0.01)
    values = function(np.vstack([x, x + np.diag(h), x - np.diag(h)]))
    return values[0], (values[1 : 1 + x.size] - values[1 + x.size :]).T / (2 * h)
