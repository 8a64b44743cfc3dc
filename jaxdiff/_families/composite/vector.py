"""Several states that are all seen exactly."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations, as_transitions
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._families.composite.family import CompositeFamily
from jaxdiff._families.composite.search import evolved, with_free
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.vector import states_of
from jaxdiff._numerics.optimize.minimize import Objective, minimize
from jaxdiff._runtime.shapes import Scalar, Vector
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.exact.vector_normal import NormalMoves


class _EulerMisfit(Objective):
    coordinates: Coordinates
    data: Transitions

    def __call__(self, position: Vector) -> Scalar:
        model, rows = self.coordinates.model(position), self.data
        value = -rows.total(NormalMoves.euler(model, rows.x0, rows.dt, rows.t0).log_density(rows.x))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def vector_start(coordinates: Coordinates, data: Transitions) -> Diffusion:
    """The model's own closed form, or else the best of a few climbs of Euler's likelihood."""
    coordinates, data = stop_gradient((coordinates, data))
    if own := closed_forms(coordinates.template).start:
        return with_free(coordinates, own(coordinates.template, data, {}))
    # Coefficients are taken a little way inside, since a state may lie right at its boundary.
    inward = (
        jnp.sum(data.weight[:, None] * data.x0, axis=0)[None] / data.n - data.x0
    ) * jnp.minimum(1 / data.n, 1e-3)
    data = data._replace(x0=data.x0 + inward, x=data.x + inward)
    thinned = data.take(
        (jnp.linspace(0, 1, 128) * (jnp.count_nonzero(data.weight) - 1)).astype(int)
    )
    elite = evolved(_EulerMisfit(coordinates, thinned), coordinates, data)

    def climb(start: Vector) -> tuple[Vector, Scalar]:
        return minimize(
            _EulerMisfit(coordinates, data),
            start,
            max_step=coordinates.max_step,
            tolerance=0.1,
            patience=50,
        )[:2]

    positions, values = jax.lax.map(climb, elite[::6])
    return coordinates.model(positions[jnp.argmax(values <= values.min() + 0.1)])


class VectorFamily(CompositeFamily):
    size: int = eqx.field(static=True)

    def data(self, observations: Observations, length: int | None = None) -> Transitions:
        return as_transitions(observations, length, self.size)

    def starts(self, coordinates: Coordinates, data: Transitions) -> list[Diffusion]:
        return [vector_start(coordinates, data)]

    def check_data(self, model: Diffusion, series: Dataset) -> None:
        for i, (name, states) in enumerate(states_of(model).items()):
            series.require_inside(states, f"{name_of(model)}'s {name}", i)
