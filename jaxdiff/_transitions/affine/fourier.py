"""The transition law of an affine process, from its transform."""

from __future__ import annotations

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.errors import ModelError, require_count
from jaxdiff._runtime.shapes import Rows, Scalar, Steps, Tails
from jaxdiff._runtime.tracing.batching import in_blocks
from jaxdiff._transitions.affine import inversion
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.affine.inversion import OnFourierTable, OnSharedLines
from jaxdiff._transitions.density import Density, require_one_state
from jaxdiff._transitions.statistics import SufficientStatistics, for_each_length

MAX_FOURIER_NODES = 8192
_NODES = 256
_BLOCK = 256


class Fourier(Density):
    """The law of a jump-diffusion that is affine in its state or in its logarithm, at any step.

    It inverts the transform of Duffie, Pan and Singleton (2000), which is derived from the model's
    drift, diffusion and jumps. It is good to about 1e-6, also in the tails, or else NaN.

    Args:
        nodes: The number of frequencies in a likelihood's table. `fit` raises it as the data needs.
            A single density takes as many as it needs, up to 16 times that.

    Example:
        >>> model = jd.Vasicek(0.5, 0.05, 0.02)
        >>> round(float(jd.log_density(model, 0.06, 0.05, 0.25, density=jd.Fourier())), 3)
        3.182
    """

    nodes: int = eqx.field(static=True, default=_NODES, kw_only=True)
    _patience: ClassVar[int] = 100
    _fails_unresolved: ClassVar[bool] = True
    _has_tables: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("nodes", self.nodes, MAX_FOURIER_NODES, least=64)

    def __repr__(self) -> str:
        return f"Fourier({'' if self.nodes == _NODES else f'nodes={self.nodes}'})"

    def check(self, model: Diffusion) -> None:
        require_one_state(self, model)
        if affine_form(model) is None:
            raise ModelError(
                f"{type(model).__name__} has no transform: its drift, variance and intensity must "
                "be affine in x or in log x, and free of time, and its jumps must have one law "
                "from every state, which is a known one or agrees with its jump_transform. Use "
                "FokkerPlanck()."
            )

    def _invert(
        self, process: AffineProcess, x: Rows, x0: Rows, dt: Steps, *, tail: bool = False
    ) -> tuple[Rows, Rows]:
        x, x0 = jnp.broadcast_arrays(x, x0, dt)[:2]
        is_log = process.form.logs[0]
        y, y0 = (jnp.log(v) if is_log else v for v in (x, x0))

        def block(y: Rows, y0: Rows, steps: Rows) -> tuple[Rows, Rows]:
            lengths = steps if dt.ndim else dt
            return inversion.invert(process, y, y0, lengths, 16 * self.nodes, 16, tail=tail)

        value, tilt = in_blocks(block, (y, y0, jnp.broadcast_to(dt, y.shape)), _BLOCK)
        return value - y if is_log and not tail else value, tilt

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return self._invert(AffineProcess.of(model), x, x0, dt)[0]

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        value, tilt = self._invert(AffineProcess.of(model), x, x0, dt, tail=True)
        pair = jnp.stack([jnp.exp(value), -jnp.expm1(value)], axis=-1)
        return jnp.where(tilt[:, None] < 0, pair, pair[:, ::-1])

    def _from_one_state(
        self, model: Diffusion, x: Rows, x0: Scalar, dt: Scalar, t0: Scalar
    ) -> Rows:
        value = self.log_density(model, x, x0, dt, t0)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)  # the total mass shows if it mattered

    def _without_jumps(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        killed = AffineProcess.of(model)._replace(jumps=jnp.zeros_like)
        value = self._invert(killed, x, x0, dt)[0]
        return jnp.where(jnp.isnan(value), -jnp.inf, value)  # hundreds of deviations out

    def _rows_at_once(self, model: Diffusion) -> int:
        return _BLOCK

    def _summarize(self, model: Diffusion, data: Transitions) -> SufficientStatistics | None:
        form = affine_form(model)
        kind = (
            OnFourierTable if form and form.is_gaussian and not form.is_excited else OnSharedLines
        )
        return for_each_length(lambda _: kind(self.nodes), data)
