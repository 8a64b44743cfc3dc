"""Starting values from the data, for any model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._estimation.starts.screening import (
    best_climb,
    magnitudes_of,
    random_positions,
    thinned,
)
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import Values, closed_forms, is_valid
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion, volatility
from jaxdiff._model.jumps import all_jump_rates, has_jumps, local_moments
from jaxdiff._model.structure.facts import may_end
from jaxdiff._numerics.optimize.minimize import Objective, with_jacobian
from jaxdiff._runtime.shapes import Matrix, Scalar, Vector

_SEARCHES = 4
_SCREENING_ROWS = 256


class _EulerScoring(Objective):
    """The Euler likelihood with its expected Hessian, which is never indefinite.

    The sample's `x0` is where the coefficients are taken, and `x − x0` is the move.
    """

    coordinates: Coordinates
    data: Transitions
    origin: Vector
    edges: Float[Array, " 2"]  # the data's own smallest and largest value

    def _moments(self, position: Vector, rows: Transitions) -> Array:
        mean, variance = local_moments(self.coordinates.model(position), rows.x0, rows.t0)
        return jnp.stack([mean * rows.dt, jnp.log(variance * rows.dt) / 2])

    def _jump_gaps(self, position: Vector) -> Array:
        """A Gaussian cannot tell jumps from diffusion, so ask for half of the variance from
        each, and for jumps that explain the data's skewness and kurtosis."""
        model, rows = self.coordinates.model(position), self.data
        if not has_jumps(model):
            return jnp.zeros(0)
        jumps = all_jump_rates(model, rows.x0, rows.t0, 4) * jnp.reshape(rows.dt, (1, -1))
        diffusive = volatility(model, rows.x0, rows.t0) ** 2 * rows.dt
        variance = diffusive + jumps[1]
        squares = (rows.x - rows.x0) ** 2 / variance
        excess = jnp.maximum(rows.mean(squares**2) / rows.mean(squares) ** 2 - 3, 0.2)
        ratios = (
            rows.mean(jumps[1]) / rows.mean(diffusive),
            rows.mean(jumps[3] / variance**2) / excess,
        )
        cubes = (rows.x - rows.x0) ** 3 / variance**1.5
        skew = rows.mean(jumps[2] / variance**1.5) - rows.mean(cubes) / rows.mean(squares) ** 1.5
        return jnp.append(3 * jnp.log(jnp.stack(ratios)), skew / jnp.sqrt(excess))

    def _edge_gaps(self, position: Vector) -> Array:
        """The rows lie inside the data's range, but the variance must last out to its edges."""
        model, t = self.coordinates.model(position), self.data.t0[0]
        if not may_end(model):
            return jnp.zeros(0)
        inner = jnp.stack([self.data.x0.min(), self.data.x0.max()])
        return jnp.log(volatility(model, inner, t) / volatility(model, self.edges, t))

    def _gaps(self, position: Vector) -> Array:
        return jnp.append(self._jump_gaps(position), self._edge_gaps(position))

    def _errors(self, position: Vector, rows: Transitions, moments: Array) -> tuple[Array, Array]:
        errors = (rows.x - rows.x0 - moments[0]) * jnp.exp(-moments[1])
        value = jnp.sum(rows.weight * (errors**2 / 2 + moments[1]))
        usable = is_valid(self.coordinates.model(position)) & jnp.isfinite(value)
        return errors, jnp.where(usable, value, jnp.inf)

    def __call__(self, position: Vector) -> Scalar:
        value = self._errors(position, self.data, self._moments(position, self.data))[1]
        return value + jnp.sum(self._gaps(position) ** 2) / 2

    def derivatives(self, position: Vector) -> tuple[Scalar, Vector, Matrix]:
        def block(rows: Transitions) -> tuple[Scalar, Vector, Matrix]:
            moments, slopes = with_jacobian(lambda u: self._moments(u, rows), position)
            errors, value = self._errors(position, rows, moments)
            of_mean, of_spread = slopes[0] * jnp.exp(-moments[1])[:, None], slopes[1]
            weight = rows.weight[:, None]
            gradient = (rows.weight * (1 - errors**2)) @ of_spread - (
                rows.weight * errors
            ) @ of_mean
            information = (weight * of_mean).T @ of_mean + 2 * (weight * of_spread).T @ of_spread
            return value, gradient, information

        value, gradient, information = self.data.sum_blocks(block, 32_768)
        gaps, slopes = with_jacobian(self._gaps, position)
        value, gradient = value + gaps @ gaps / 2, gradient + gaps @ slopes
        information += slopes.T @ slopes
        # A faint pull to the origin: a speed that is driven all the way to 0 would not come back.
        tether = 1e-3 * np.isfinite(self.coordinates.max_step)
        away = position - self.origin
        return value + tether @ away**2 / 2, gradient + tether * away, information + np.diag(tether)


def _inside_steps(data: Transitions) -> Transitions:
    """The moves, from a state and a time that are typical of each."""
    # Not at either end of the step, nor its middle: a season that the steps skip would be 0 there
    # but for rounding, and the search would fit the rounding.
    level, time = data.typical_level(), data.t0 + 0.47 * data.dt
    return data._replace(x0=level, x=level + data.x - data.x0, t0=time)


def euler_information(coordinates: Coordinates, model: Diffusion, data: Transitions) -> Matrix:
    """A rough information matrix in the unbounded coordinates, which is never indefinite."""
    position, edges = coordinates.position(model), jnp.stack(data.extent())
    objective = _EulerScoring(coordinates, _inside_steps(data), position, edges)
    return objective.derivatives(position)[2]


def _search(coordinates: Coordinates, data: Transitions, guess: Diffusion) -> Diffusion:
    """Climb the Euler likelihood from the guess and from the most promising candidates."""
    data, edges = _inside_steps(data), jnp.stack(data.extent())
    first = coordinates.position(guess)
    candidates = random_positions(coordinates, magnitudes_of(data), first)
    screen = _EulerScoring(coordinates, thinned(data, _SCREENING_ROWS), first, edges)
    promising = candidates[jnp.argsort(jax.vmap(screen)(candidates))[: _SEARCHES - 1]]
    starts = jnp.concatenate([first[None], promising])
    return best_climb(lambda u: _EulerScoring(coordinates, data, u, edges), coordinates, starts)


def _automatic_start(coordinates: Coordinates, data: Transitions) -> Diffusion:
    """The model's own closed-form start if that allows for what is fixed, and else a search."""
    guess = coordinates.template
    forms = closed_forms(guess)
    if forms.start is None:
        return _search(coordinates, data, guess)
    values = parameters.values(guess)
    fixed: Values = {k: v for k, v in values.items() if k not in coordinates.names}
    start = forms.start(guess, data, fixed)
    guess = parameters.replace(guess, {k: v for k, v in start.items() if k not in fixed})
    complete = set(fixed) <= forms.start_allows_for and set(start) == set(values)
    return guess if complete else _search(coordinates, data, guess)


def one_state_starts(coordinates: Coordinates, data: Transitions) -> list[Diffusion]:
    """One start, and further ones for a model that knows of optima which a search would miss."""
    starts = [_automatic_start(coordinates, data)]
    for name, values in closed_forms(coordinates.template).other_starts.items():
        rest = tuple(other for other in coordinates.names if other != name)
        for value in values if name in coordinates.names and rest else ():
            template = parameters.replace(coordinates.template, {name: jnp.full((), value)})
            starts.append(_automatic_start(Coordinates(template, rest), data))
    return starts
