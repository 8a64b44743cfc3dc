"""Fourier inversion, along a line for each transition or along a few that a series shares.

The trapezoid rule on the line Re u = s gives the density times exp(s·y), folded over a period. On
the line through the saddle point nothing cancels, so the tails keep their relative accuracy.
Chernoff's bound shows both where that line lies and how long the period must be.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics import complex
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Complexes, Flag, Floats, Nodes, Rows, Scalar, Steps
from jaxdiff._runtime.tracing.batching import in_any_batch
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.riccati import exponents
from jaxdiff._transitions.statistics import SufficientStatistics

_RUNGS = np.geomspace(1e-2, 1e5, 144)  # in reciprocals of the diffusion's standard deviation
_SLACK = 9.0  # e-folds of precision that a row may lose on a line which it shares
_NEAR_THE_END = np.linspace(0.72, 1, 32)


class Ladder(NamedTuple):
    """The cumulant function a + b·y₀ at many real tilts s, out to where it ceases to exist."""

    s: Nodes
    a: Nodes
    b: Nodes

    @classmethod
    def of(cls, process: AffineProcess, y0: Scalar, dt: Scalar, points: int) -> "Ladder":
        terms = process.terms
        variance = jnp.abs(terms.covariance[0, 0, 0] + terms.covariance[1, 0, 0] * y0) * dt
        rungs = stop_gradient(jax.lax.rsqrt(variance) * np.outer([-1, 1], _RUNGS))

        def climb(ends: Floats, _: None) -> tuple[Floats, Ladder]:
            s = jnp.column_stack([rungs, ends[:, None] * _NEAR_THE_END[None]])
            a, b = (v.real for v in exponents(process, s + 0j, dt, points))
            exists = jnp.isfinite(a + b)
            first = jnp.min(jnp.where(exists, jnp.abs(s).max(), jnp.abs(s)), axis=1)
            a = jnp.where(jnp.abs(s) < first[:, None], a, jnp.inf)
            return first * np.array([-1, 1]), cls(
                s.ravel(), a.ravel(), jnp.nan_to_num(b * exists).ravel()
            )

        # The second pass looks closely at where the first one ended.
        return jax.tree.map(
            lambda v: stop_gradient(v[-1]), jax.lax.scan(climb, rungs[:, 0], length=2)[1]
        )

    def _excess(self, y: Floats, y0: Floats) -> Float[Array, "points tilts"]:
        """How many e-folds of precision each tilt loses at each point, against the best one."""
        bounds = self.a[None] + jnp.outer(y0, self.b) - jnp.outer(y, self.s)
        return bounds - bounds.min(axis=1, keepdims=True)

    def _period(self, excess: Nodes, s: Scalar, depth: float) -> Scalar:
        periods = (excess + depth) / jnp.abs(self.s - s)
        sides = (jnp.min(jnp.where(side, periods, jnp.inf)) for side in (self.s < s, self.s > s))
        return jnp.maximum(*sides)

    def line(self, y: Floats, y0: Scalar, depth: float) -> tuple[Scalar, Scalar]:
        """A tilt that serves all the points y, and a period that folds under e^(−depth) on them."""
        worst = self._excess(y, y0[None]).max(axis=0)
        # The gentlest tilt that is nearly as good keeps clear of a pole, and so shortens the
        # period.
        s = self.s[jnp.argmin(jnp.where(worst < worst.min() + 1, jnp.abs(self.s), jnp.inf))]
        return stop_gradient((s, self._period(worst, s, depth)))

    def lines(self, y: Rows, y0: Rows, count: int, depth: float) -> tuple[Array, Array, Array]:
        """A few tilts and periods that serve all rows if they can, and which one each row takes."""
        excess = stop_gradient(self._excess(y, y0))
        serves = excess < _SLACK

        def next_line(waiting: Array, _: None) -> tuple[Array, Array]:
            # The gentlest tilt that serves the waiting row which needs the strongest.
            needs = jnp.where(serves & waiting[:, None], jnp.abs(self.s)[None], jnp.inf)
            hardest = jnp.argmax(jnp.where(waiting, needs.min(axis=1), -1.0))
            rung = jnp.argmin(jnp.where(excess[hardest] < _SLACK - 1, jnp.abs(self.s), jnp.inf))
            return waiting & ~serves[:, rung], rung

        rungs = jax.lax.scan(next_line, jnp.ones(y.size, bool), length=count)[1]
        owner = jnp.argmin(jnp.maximum(excess[:, rungs], _SLACK) - 1e-9 * np.arange(count)[None], 1)
        worst = jax.ops.segment_max(excess, owner, count).clip(0)
        periods = jax.vmap(self._period, (0, 0, None))(worst, self.s[rungs], depth)
        return self.s[rungs], periods, owner


_CHUNK = 64
_DEPTH = 32.0
_TOLERANCE = 1e-6


def _windows(count: int) -> np.ndarray:
    """The trapezoid weights, faded out smoothly at two places, by chunk.

    Next to a boundary the transform falls only as a power. Where the two sums agree, both hold.
    """
    share = np.arange(count) / count
    weights = np.vectorize(math.erfc)((share - np.array([[0.78], [0.6]])) / 0.045) / 2
    weights[:, 0] /= 2
    return weights.reshape(2, -1, _CHUNK).transpose(1, 2, 0)


def invert(
    process: AffineProcess, y: Rows, y0: Rows, dt: Steps, nodes: int, points: int, *, tail: bool
) -> tuple[Rows, Rows]:
    """The log-density, or the log-probability beyond y on the side of the tilt; and that tilt.

    It is NaN where `nodes` are too few, or where rounding swamps the result.
    """
    by_row, typical = 0 if dt.ndim else None, jnp.mean(y0)

    def line(y: Scalar, y0: Scalar, dt: Scalar) -> tuple[Scalar, Scalar]:
        return Ladder.of(process, typical, dt, points).line(y[None], y0, _DEPTH)

    def logs(u: Complexes, y: Scalar, y0: Scalar, dt: Scalar) -> Complexes:
        a, b = exponents(process, u, dt, points)
        return a + b * y0 - u * y

    s, period = jax.vmap(line, (0, 0, by_row))(y, y0, dt)

    @jax.checkpoint
    def add(state: tuple[Array, ...], chunk: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        def more(peak: Array, sums: Array, mass: Array, _: Array) -> tuple[Array, ...]:
            u = s[:, None] + 1j * jnp.outer(2 * math.pi / period, chunk[0])
            exponent = jax.vmap(logs, (0, 0, 0, by_row))(u, y, y0, dt)
            peak = jnp.where(chunk[0][0] == 0, stop_gradient(exponent[:, 0].real), peak)
            terms = complex.exp(exponent - peak[:, None])
            terms = terms * complex.inverse(u) * jnp.sign(s)[:, None] if tail else terms
            sizes = stop_gradient(jnp.abs(terms.real) + jnp.abs(terms.imag))
            return peak, sums + terms.real @ chunk[1], mass + sizes.sum(1), sizes[:, -8:].max(1)

        unfinished = in_any_batch(jnp.any(state[3] > 1e-14 * state[2]))
        return jax.lax.cond(unfinished, more, lambda *same: same, *state), None

    count, zeros = nodes + -nodes % _CHUNK, jnp.zeros_like(s)
    chunks = np.arange(float(count)).reshape(-1, _CHUNK), _windows(count)
    peak, sums, mass, _ = jax.lax.scan(
        add, (zeros, jnp.zeros((s.size, 2)), zeros, zeros + 1), chunks
    )[0]
    if tail:  # the probability is 1 far on the other side, and that is folded in too
        sums -= (
            period / 2 * jnp.exp(-peak - jnp.abs(s) * period) / -jnp.expm1(-jnp.abs(s) * period)
        )[:, None]
    error = jnp.abs(sums[:, 0] - sums[:, 1]) + 3e-14 * mass
    total = jnp.where(error < _TOLERANCE * sums[:, 0], sums[:, 0], jnp.nan)
    return peak + jnp.log(2 * total / period), s


_STENCIL = np.arange(-3, 5)
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True))
_LINE_TOLERANCE = 2e-3


class _OnLines(SufficientStatistics):
    nodes: int = eqx.field(static=True)

    @property
    def _points(self) -> int:
        return max(self.nodes // 40, 4) if self.nodes < 640 else 16 + self.nodes // 256

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        finer = type(self)(2 * self.nodes)
        return jnp.abs(self.total(model, data) - finer.total(model, data)) < _LINE_TOLERANCE


class OnSharedLines(_OnLines):
    """For any affine process: the transform once for each line, and a sum for each transition."""

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        process, count = AffineProcess.of(model), 2 * self.nodes
        is_log, lines = process.form.logs[0], round(self.nodes**0.5 / 2.7)
        fade = np.vectorize(math.erfc)((np.arange(count) / count - 0.8) / 0.05) / 2
        fade[0] /= 2

        def block(rows: Transitions) -> Scalar:
            y, y0 = (jnp.log(v) if is_log else v for v in (rows.x, rows.x0))
            ladder = Ladder.of(process, jnp.mean(y0), rows.dt, self._points)
            s, period, line = ladder.lines(y, y0, lines, 22.0)
            u = s[:, None] + 1j * jnp.outer(2 * math.pi / period, jnp.arange(count))
            a, b = exponents(process, u, rows.dt, self._points)
            logs = (
                stop_gradient(a)[line] + stop_gradient(b)[line] * y0[:, None] - u[line] * y[:, None]
            )
            peak = stop_gradient(logs[:, 0].real)
            terms = complex.exp(logs - peak[:, None]) * fade[None]
            # These changes are zero, and carry two derivatives: so those are one matrix product.
            da, db = a - stop_gradient(a), b - stop_gradient(b)
            series = jnp.stack([1 + da + da * da / 2, db + da * db, db * db / 2])
            sums = jnp.einsum(
                "ru,klu->krl",
                jnp.concatenate([terms.real, -terms.imag], axis=1),
                jnp.concatenate([series.real, series.imag], axis=2),
            )
            own = jnp.sum(sums * (line[:, None] == np.arange(lines)[None])[None], axis=2)
            density = (own[0] + y0 * (own[1] + y0 * own[2])) * 2 / period[line]
            return rows.total(peak + jnp.log(density) - is_log * y)

        return data.sum_blocks(block, 2**20 // count)


class OnFourierTable(_OnLines):
    """Where a move does not depend on its start: an FFT for each part of the moves' range."""

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        process, points, size = AffineProcess.of(model), self._points, 4 * self.nodes
        parts, form, speed = round(self.nodes**0.5 / 4), process.form, process.terms.drift[1, 0]
        y, y0 = (jnp.log(v) if form.logs[0] else v for v in (data.x, data.x0))
        moves = y - (jnp.exp(speed * data.dt) * y0 if form.reverts else y0)
        variance = process.terms.covariance[0, 0, 0] * data.dt * exprel(2 * speed * data.dt)

        low = stop_gradient(moves.min())
        width = (
            stop_gradient(jnp.maximum(moves.max() - low, jnp.sqrt(variance))) * (1 + 1e-9) / parts
        )
        edges = low + width * (np.arange(parts)[:, None] + np.array([[0.0, 1.0]]))
        ladder = Ladder.of(process, jnp.zeros(()), data.dt, points)
        s, period = jax.vmap(lambda ends: ladder.line(ends, jnp.zeros(()), 27.0))(edges)
        period = jnp.maximum(period, 1.5 * width)
        first = edges.mean(1) - period / 2

        u = s[:, None] + 1j * jnp.outer(2 * math.pi / period, jnp.arange(self.nodes))
        # A peak that is too narrow for the nodes is widened, so that a search meets no ringing.
        blur = jnp.maximum((7 / u[:, -1].imag) ** 2 - variance, 0.0)[:, None]
        logs = exponents(process, u, data.dt, points)[0] + u * (u * blur / 2 - first[:, None])
        peak = stop_gradient(logs[:, :1].real)
        table = jnp.fft.irfft(complex.exp(logs - peak).conj(), size)
        table = jnp.log(jnp.maximum(table, 1e-18)) + peak + jnp.log(size / period)[:, None]
        table -= jnp.outer(s * period, jnp.arange(size) / size)

        part = ((stop_gradient(moves) - low) // width).astype(int)
        place = (moves - first[part]) * (size / period)[part]
        cell = jnp.floor(stop_gradient(place))
        weights = jnp.stack([(place - cell) ** k for k in range(_STENCIL.size)], axis=1) @ _LAGRANGE
        near = (part * size + cell.astype(int))[:, None] + _STENCIL[None]
        shares = jnp.zeros(table.size).at[near].add(data.weight[:, None] * weights)
        return shares @ table.ravel() - (data.total(y) if form.logs[0] else 0.0)
