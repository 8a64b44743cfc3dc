"""What the families beyond one exactly seen state share."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._catalogue.curves.shadow import unfloored
from jaxdiff._data.dataset import Dataset
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.estimator import Estimator
from jaxdiff._estimation.mle import MLE
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.rules import Cause, Ending, Minimizer, Searched
from jaxdiff._families import sampled
from jaxdiff._families.composite import figures as drawing
from jaxdiff._families.composite import futures, origins, predictions
from jaxdiff._families.composite.search import renumbered, with_exact_zeros
from jaxdiff._families.family import Family, ForecastRequest, PathRequest, PlotData
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.grid_filter import GridFilter
from jaxdiff._inference.delta import Derived
from jaxdiff._inference.significance import wald_table
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.jumps import all_jump_rates, has_jumps
from jaxdiff._model.observed import Averaged, reader
from jaxdiff._model.system import lower, process_of
from jaxdiff._model.vector import (
    covariance_rate,
    drift_vector,
    each_state,
    ends_of,
    has_several_states,
    states_of,
)
from jaxdiff._numerics.interval import Interval
from jaxdiff._numerics.optimize.minimize import Minimum
from jaxdiff._numerics.optimize.secant import Guess
from jaxdiff._report.caution import Caution
from jaxdiff._report.page import Figure
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Data, Floats, Scalar, Vector
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._simulation.paths import best_scheme
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._transitions.density import Density, likelihood_of
from jaxdiff._transitions.likelihood import Likelihood


@compiled
def _first_states(likelihood: Likelihood, model: Diffusion) -> Array:
    return likelihood.states(model, smooth=True)[0][0]


@compiled
def _terms(likelihood: Likelihood, coordinates: Coordinates, vector: Vector) -> Array:
    model = coordinates.from_vector(vector)
    return likelihood.near(model).terms(model)


@compiled
def _probe(model: Diffusion) -> Floats:
    """The coefficients at a few points: they change with an edit, but not with a release."""
    process = process_of(model)
    ranges, t = states_of(process).values(), jnp.array([0.0, 0.3, 1.1, 9.4, 31.2])
    x = each_state(
        Interval.constrain,
        ranges,
        jnp.array([[-3.3], [-0.4], [0.013], [0.6], [-2.2]]) + 0.11 * np.arange(len(ranges))[None],
    )
    rows = [
        x,
        *jax.vmap(lambda x, t: (drift_vector(process, x, t), covariance_rate(process, x, t)))(x, t),
    ]
    if has_jumps(process):
        rows.append(all_jump_rates(process, x[:, 0], t, 4))
    if observed := lower(model).observed:
        rows += [jax.vmap(reader(observed, process))(x, t), observed.deviations(process)]
        rows.append(jnp.array(float(isinstance(observed, Averaged))))
    rows += list(parameters.values(model).values())
    return jnp.nan_to_num(jnp.concatenate([jnp.ravel(row) for row in rows]))


class CompositeFamily(Family):
    def search(
        self,
        objective_near: Callable[[Diffusion], Searched],
        minimizer: Minimizer,
        coordinates: Coordinates,
        start: Diffusion,
        data: Data,
    ) -> tuple[Minimum, Searched]:
        position = coordinates.position(start)
        if self.lays_out_a_grid(start):  # which is done again for where a first search has ended

            def once(
                start: tuple[Vector, Guess], _: None
            ) -> tuple[tuple[Vector, Guess], tuple[Searched, Minimum]]:
                position, guess = start
                objective = objective_near(stop_gradient(coordinates.model(position)))
                found, yes = minimizer(objective, position, guess=guess), jnp.array(True)
                following = found.position, Guess(found.point.hessian, yes, yes)
                return stop_gradient(following), (objective, found)

            rough = Guess.none(position.size)._replace(is_checked=jnp.array(False))
            both = jax.lax.scan(once, (position, rough), length=2)[1]
            objective, found = jax.tree.map(lambda pair: pair[1], both)
            return found._replace(steps=both[1].steps.sum()), objective
        objective = objective_near(start)
        found = renumbered(minimizer(objective, position), coordinates, self.exchangeable(start))
        return with_exact_zeros(found, coordinates), objective

    def lays_out_a_grid(self, model: Diffusion) -> bool:
        return False

    def exchangeable(self, model: Diffusion) -> tuple[str, ...]:
        return closed_forms(unfloored(process_of(model))[0]).exchangeable

    def causes(self, model: Diffusion, data: Data, ending: Ending) -> list[Cause]:
        return []

    def default_estimator(self, model: Diffusion) -> Estimator:
        return MLE()

    def derived(self, model: Diffusion, data: Data) -> Float[Array, " derived"]:
        return jnp.zeros(0)

    def derived_table(self, model: Diffusion, derived: Derived) -> pd.DataFrame:
        return wald_table(pd.Series(dtype=float), pd.Series(dtype=float))

    def cautions(self, problem: Problem, derived: Derived, series: Dataset) -> list[Caution]:
        return []

    def figures(
        self, series: Dataset, fits: Mapping[str, PlotData], forecast: pd.DataFrame | None
    ) -> list[Figure]:
        return drawing.figures(series, fits, forecast)

    def simulator(self, model: Diffusion, series: Dataset, density: Density | None) -> Simulator:
        start, observed = series.values[0], series.observations
        if lower(model).observed:
            start = _first_states(
                likelihood_of(model, choose_density(model, density), self.padded(series)), model
            )
            low, high = ends_of(process_of(model))
            start = np.clip(start, low + 1e-9, high - 1e-9)
            start = start if has_several_states(process_of(model)) else start[0]
        simulator = Simulator.of(
            model, series.nobs, observed.dt, start, observed.times[0], best_scheme(model)
        )
        return dataclasses.replace(simulator, seen=~np.isnan(series.values))

    def exact_forecast(
        self,
        model: Diffusion,
        series: Dataset,
        horizons: np.ndarray,
        levels: np.ndarray,
        density: Density | None,
    ) -> np.ndarray | None:
        return None

    def future_paths(
        self, coordinates: Coordinates, vectors: np.ndarray, series: Dataset, future: PathRequest
    ) -> np.ndarray:
        model = coordinates.template
        likelihood = likelihood_of(
            model, choose_density(model, future.density), self.padded(series)
        )
        return futures.future_paths(likelihood, coordinates, vectors, series, future)

    def predict(
        self,
        coordinates: Coordinates,
        vector: np.ndarray,
        series: Dataset,
        question: ForecastRequest,
    ) -> np.ndarray:
        model, past = coordinates.template, series.observations
        density = choose_density(model, question.density)
        steps, t0 = np.full(question.steps, question.horizon / question.steps), past.times[-1]
        future = PathRequest(
            np.asarray(t0), steps, np.asarray(steps[0]), sampled.PATHS, np.asarray(0)
        )
        likelihood = likelihood_of(model, density, self.data(past, question.length))
        paths = futures.future_paths(likelihood, coordinates, vector[None], series, future)
        found = sampled.from_draws(paths[:, -1], question)
        if question.steps == 1 and series.values.ndim == 1:  # then the filter knows the density
            longer = self.data(series.followed_by(question.values, steps), question.length)
            found[0, -1] = _terms(likelihood_of(model, density, longer), coordinates, vector)[
                series.nobs
            ]
        return found

    def predict_each(
        self,
        coordinates: Coordinates,
        vector: np.ndarray,
        series: Dataset,
        questions: Mapping[int, ForecastRequest],
    ) -> Iterator[np.ndarray]:
        model = coordinates.template
        density = choose_density(model, next(iter(questions.values())).density)
        # A noisy state's grid follows the data, later dates too, so it cannot share a run.
        if isinstance(density, GridFilter) and has_several_states(process_of(model)):
            return origins.predict_each(coordinates, vector, series, questions, density.nodes)
        return super().predict_each(coordinates, vector, series, questions)

    def one_step_means(self, model: Diffusion, data: Data, density: Density | None) -> Array:
        if has_several_states(model):
            return predictions.next_means(model, data.x0, data.dt, data.t0)
        likelihood = likelihood_of(model, choose_density(model, density), data)
        if lower(model).switches:
            return predictions.over_regimes(lower(model).dynamics, likelihood, data)
        return predictions.from_filtered(model, likelihood, data)

    def population(self, model: Diffusion, dt: Scalar, n: Scalar) -> Data:
        raise ModelError(
            f"Expected information is not available for {name_of(model)}. Use study()."
        )

    def fingerprint(self, model: Diffusion) -> list[float]:
        return _probe(model).tolist()
