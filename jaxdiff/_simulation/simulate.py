"""`simulate`."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxdiff._data.observations import Observations
from jaxdiff._densities import stationary
from jaxdiff._errors import DataError, ModelError, require_choice, require_count
from jaxdiff._models.closed_forms import closed_forms, exact_law, is_valid
from jaxdiff._models.diffusion import Diffusion, domain, require_model
from jaxdiff._models.jumps import has_jumps
from jaxdiff._models.structure import uses_time
from jaxdiff._shapes import Floats, Numbers, Steps
from jaxdiff._simulation import affine_paths, schemes
from jaxdiff._tracing.compiled import jitted
from jaxdiff._tracing.precision import as_float, is_traced

_SUBSTEPS = 32
_MAX_VALUES = 10**9


def best_scheme(model: Diffusion) -> str | None:
    """Exact draws if there are any, and else the default."""
    return "exact" if closed_forms(model).law or affine_paths.has_exact_jumps(model) else None


class Simulator(eqx.Module):
    """Everything that decides a path but its key."""

    model: Diffusion
    dt: Steps
    x0: Array | None
    t0: Floats
    n: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Diffusion,
        n: int,
        dt: Numbers,
        x0: Numbers | None = None,
        t0: Numbers = 0.0,
        scheme: str | None = None,
        substeps: int | None = None,
    ) -> "Simulator":
        require_model(model)
        n, dt = require_count("n", n, _MAX_VALUES), as_float(dt)
        if dt.shape not in ((), (n,)):
            raise DataError(f"dt must be one number, or one for each of the {n} steps.")
        if scheme is None:
            plain = "milstein" if has_jumps(model) else "taylor1.5"
            is_exact = closed_forms(model).law or closed_forms(model).prefers_transform
            scheme = "exact" if is_exact else plain
        require_choice("scheme", scheme, "exact", *schemes.SCHEMES)
        if scheme == "exact" and best_scheme(model) is None:
            raise ModelError(f"{type(model).__name__} has no exact draws. Leave the scheme out.")
        if x0 is None and uses_time(model):
            raise ModelError(
                f"{type(model).__name__} has no stationary law to start from. Give x0."
            )
        substeps = _SUBSTEPS if substeps is None else require_count("substeps", substeps, 10**6)
        return cls(
            model, dt, None if x0 is None else as_float(x0), as_float(t0), n, scheme, substeps
        )

    @property
    def times(self) -> Float[Array, " dates"]:
        if self.dt.ndim:
            return self.t0 + jnp.append(0.0, jnp.cumsum(self.dt))
        return self.t0 + self.dt * jnp.arange(self.n + 1)

    def timing(self) -> Observations:
        """Blank observations at the times of a path. The steps must not be traced."""
        dt, t0 = np.asarray(self.dt), np.asarray(self.t0)
        times = t0 + (np.append(0, np.cumsum(dt)) if dt.ndim else dt * np.arange(self.n + 1))
        return Observations(np.zeros(self.n + 1), dt, times=times)

    def __call__(self, key: PRNGKeyArray, x0: Array | None = None) -> Float[Array, " dates"]:
        first, rest = jax.random.split(key)
        x0 = self.x0 if x0 is None else x0
        x0 = stationary.draw(self.model, first) if x0 is None else x0
        if self.scheme == "exact" and has_jumps(self.model):
            values = affine_paths.path(self.model, rest, x0, self.dt, self.n)
        elif self.scheme == "exact":
            t0 = self.times[:-1] if uses_time(self.model) else self.t0
            values = exact_law(self.model, self.dt, t0).path(rest, x0, self.n)
        else:
            values = schemes.path(
                self.model, self.scheme, self.substeps, rest, x0, self.dt, self.times[:-1]
            )
        states = domain(self.model)
        possible = (x0 >= states.lower) & (x0 <= states.upper) & jnp.all(self.dt > 0)
        return jnp.where(possible & is_valid(self.model), jnp.append(x0, values), jnp.nan)


@jitted
def _simulate(
    simulator: Simulator, key: PRNGKeyArray, paths: int | None
) -> Float[Array, "*paths dates"]:
    if paths is None:
        return simulator(key)
    starts = None if simulator.x0 is None else jnp.broadcast_to(simulator.x0, paths)
    return jax.vmap(simulator)(jax.random.split(key, paths), starts)


def require_start(simulator: Simulator, first_values: Any) -> None:
    if simulator.x0 is None and np.isnan(first_values).all() and is_valid(simulator.model):
        raise ModelError(f"{simulator.model!r} has no stationary law to start from. Give x0.")


def simulate(
    model: Diffusion,
    key: PRNGKeyArray,
    *,
    n: int,
    dt: Numbers,
    x0: Numbers | None = None,
    t0: Numbers = 0.0,
    paths: int | None = None,
    scheme: str | None = None,
    substeps: int | None = None,
) -> Float[Array, "*paths dates"]:
    """Simulate `n` steps: an array of shape (n + 1,), or (paths, n + 1).

    Args:
        model: With its parameter values. The path is NaN if they are out of bounds.
        key: From `jax.random.key`.
        n: The number of steps.
        dt: Their length: one number, or one for each step.
        x0: The start, or one for each path. By default it is drawn from the stationary law.
        t0: The time of the start.
        paths: How many independent paths.
        scheme: `"exact"`, `"euler"`, `"milstein"` or `"taylor1.5"`. By default exact draws where
            the law is known, Milstein's scheme with jumps, and else Taylor's.
        substeps: How many parts a scheme cuts each step into; 32 by default.
    """
    simulator = Simulator.of(model, n, dt, x0, t0, scheme, substeps)
    if isinstance(key, numbers.Integral):
        raise ModelError(f"The key must come from jax.random.key({key}).")
    if paths is not None:
        paths = require_count("paths", paths, _MAX_VALUES // simulator.n)
    if simulator.x0 is not None and simulator.x0.shape not in ((), (paths,)):
        raise DataError("x0 must be one number, or one for each of the paths.")
    values = _simulate(simulator, key, paths)
    if x0 is None and not is_traced(values) and np.all(np.asarray(simulator.dt) > 0):
        require_start(simulator, np.asarray(values)[..., 0])
    return values
