"""The pure entry point to every estimator."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdiff._data.observations import Observations, as_transitions
from jaxdiff._errors import ModelError
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.estimator import Estimate, Estimator
from jaxdiff._estimators.gmm import GMM
from jaxdiff._estimators.mle import MLE
from jaxdiff._estimators.start import automatic_starts
from jaxdiff._estimators.status import Status
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models import parameters
from jaxdiff._models.diffusion import Diffusion, require_model
from jaxdiff._models.jumps import has_jumps
from jaxdiff._tracing.batching import in_blocks_under_vmap
from jaxdiff._tracing.precision import as_float, require_x64


class Problem(eqx.Module):
    """What to estimate and how: everything but the data."""

    coordinates: Coordinates
    method: Estimator
    automatic: bool = eqx.field(static=True)  # or start from the template's values

    @classmethod
    def of(
        cls,
        model: Diffusion | type[Diffusion],
        method: Estimator | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> "Problem":
        require_x64()
        automatic = isinstance(model, type) and issubclass(model, Diffusion)
        template: Any = model
        if automatic:
            template = parameters.placeholder(template)
        require_model(template)
        name, known = type(template).__name__, parameters.declarations(template)
        if not isinstance(fixed, Mapping | None):
            raise ModelError(
                f'fixed must give values by name, as {{"gamma": 1.5}} does, not {fixed!r:.60}.'
            )
        held = {}
        for key, value in (fixed or {}).items():
            if key not in known:
                raise ModelError(f"{name} has no parameter {key!r}. It has {', '.join(known)}.")
            try:
                held[key] = as_float(value).reshape(())
            except (TypeError, ValueError) as error:
                raise ModelError(f"{key} must be fixed at one number, not {value!r}.") from error
        free = tuple(key for key in known if key not in held)
        if not free:
            raise ModelError(
                f"{name} has no free parameter. Declare one with jaxdiff.parameter(), or fix "
                "fewer; jaxdiff.log_likelihood evaluates a model as it stands."
            )
        method = method or (GMM() if has_jumps(template) else MLE())
        if not isinstance(method, Estimator):
            raise ModelError(
                f"Expected an estimator, such as jaxdiff.MLE(jaxdiff.Euler()), not {method!r:.60}."
            )
        template = parameters.replace(template, held) if held else template
        coordinates = Coordinates(template, free)
        return cls(coordinates, method._for(coordinates), automatic)

    def from_start(self, start: Diffusion) -> "Problem":
        return Problem(Coordinates(start, self.coordinates.names), self.method, automatic=False)

    def solve(self, data: Transitions) -> Estimate:
        coordinates = self.coordinates
        if not self.automatic:
            return self.method._run(coordinates, coordinates.template, data)
        starts = automatic_starts(coordinates, data)
        if len(starts) == 1:
            return self.method._run(coordinates, starts[0], data)

        def run(vector: Array) -> Any:
            result = self.method._run(coordinates, coordinates.from_vector(vector), data)
            return eqx.tree_at(lambda r: r.model, result, coordinates.vector(result.model))

        results = jax.lax.map(run, jnp.stack([coordinates.vector(start) for start in starts]))
        # The continuously updated criterion has false minima where the weights blow up, so there
        # only a converged end counts. A higher likelihood is better wherever it lies.
        bonus = 1e6 if isinstance(self.method, GMM) else 1e-3
        merit = results._criterion + bonus * (results.status == Status.converged.value)
        index = jnp.argmax(jnp.nan_to_num(merit, nan=-jnp.inf))
        best = jax.tree.map(lambda values: values[index], results)
        return dataclasses.replace(best, model=coordinates.from_vector(best.model))


@eqx.filter_jit
def _estimate(problem: Problem, observations: Observations) -> Estimate:
    return in_blocks_under_vmap(lambda p, o: p.solve(as_transitions(o)), problem, observations)


def estimate(
    model: Diffusion | type[Diffusion],
    observations: Observations,
    method: Estimator | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
) -> Estimate:
    """Estimate a model in pure JAX, under `jit`, `vmap` or `grad` if you like.

    It never raises on values: check the result's `status`.

    Args:
        model: A class, for a start from the data, or an instance that gives the start.
        observations: The series.
        method: The estimator; by default `MLE()`, or `GMM()` for a model with jumps.
        fixed: Parameters to hold, by name.
    """
    return _estimate(Problem.of(model, method, fixed), observations)
