"""A likelihood by Fourier inversion along a few lines, which all transitions share."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._data.transitions import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._numerics import complex
from jaxdiff._numerics.special import exprel
from jaxdiff._runtime.shapes import Flag, Scalar
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.affine.coefficients import AffineProcess
from jaxdiff._transitions.affine.contours import Ladder
from jaxdiff._transitions.affine.riccati import exponents
from jaxdiff._transitions.statistics import SufficientStatistics

_STENCIL = np.arange(-3, 5)
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True))
_TOLERANCE = 2e-3


class _OnLines(SufficientStatistics):
    nodes: int = eqx.field(static=True)

    @property
    def _points(self) -> int:
        return max(self.nodes // 40, 4) if self.nodes < 640 else 16 + self.nodes // 256

    def is_resolved(self, model: Diffusion, data: Transitions) -> Flag:
        finer = type(self)(2 * self.nodes)
        return jnp.abs(self.total(model, data) - finer.total(model, data)) < _TOLERANCE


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
