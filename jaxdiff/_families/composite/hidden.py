"""A process of which something other than the state itself is seen."""

import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxdiff._data.dataset import Dataset
from jaxdiff._data.observations import Observations
from jaxdiff._data.panel import Panel, as_panel
from jaxdiff._data.transitions import Transitions
from jaxdiff._estimation.coordinates import Coordinates
from jaxdiff._estimation.mle import NegativeLikelihood
from jaxdiff._estimation.problem import Problem
from jaxdiff._estimation.rules import Cause, Ending
from jaxdiff._estimation.status import Status
from jaxdiff._families.composite.family import CompositeFamily
from jaxdiff._families.composite.futures import period_ahead
from jaxdiff._families.composite.restarts import LinearisedPanel, other_noises
from jaxdiff._families.composite.search import evolved, inner_coordinates, with_free
from jaxdiff._families.composite.vector import vector_start
from jaxdiff._families.composite.volatility_start import volatility_start
from jaxdiff._families.family import ForecastRequest
from jaxdiff._families.scalar import remarks
from jaxdiff._families.scalar.reversion import pull_per_step
from jaxdiff._families.scalar.start import automatic_starts
from jaxdiff._filters.base import uncounted_dates
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._filters.kalman.filter import Kalman
from jaxdiff._filters.kalman.start import first_surprise
from jaxdiff._filters.volatility_grid import hidden_place
from jaxdiff._inference.delta import Derived
from jaxdiff._model import parameters
from jaxdiff._model.closed_forms import underlying, underlying_data
from jaxdiff._model.diffusion import Diffusion, name_of
from jaxdiff._model.observed import Averaged, Only, StateSpace, reader, shows_states
from jaxdiff._model.periods import require_period, with_period
from jaxdiff._model.system import lower
from jaxdiff._model.vector import ends_of, has_several_states, states_of
from jaxdiff._numerics.interval import Interval, Magnitude
from jaxdiff._report.caution import Caution, Concern
from jaxdiff._runtime.tracing.compiled import compiled
from jaxdiff._runtime.tracing.precision import stop_gradient
from jaxdiff._transitions.density import Density, likelihood_of

_predictions, _model_at = compiled(kalman.predictions), compiled(Coordinates.from_vector)

_FIRST = (
    "The first value is unlikely under the stationary law, from which the hidden state starts: it "
    "lies {:.3g} standard deviations out. That distorts the estimates, the volatility above all. "
    "Leave out the first dates, in which the series settles. If it does not revert, fit a model "
    'that starts diffusely, such as from_formulas("mu", "sigma").'
)


@compiled
def _linearised(model: StateSpace, data: Panel) -> tuple[Array, Array, Array]:
    states, read = kalman.run(model, data).filtered.mean, reader(model.observed, model.process)
    loadings = jax.jacfwd(read)(data.weight @ states / data.weight.sum(), data.times[0])
    errors = data.values - jax.vmap(read)(states, data.times)
    return states, loadings, jnp.where(data.mask, errors, jnp.nan)


def as_states(model: StateSpace, data: Panel) -> Transitions:
    """The moves of series that show every state, held inside the states' ranges."""
    moves, order = data.moves(), np.argsort(model.observed.places(model.process))
    margin, (low, high) = data.scales()[order] / 10, ends_of(model.process)
    x0, x = (
        jnp.clip(v[:, order], (low + margin)[None], (high - margin)[None])
        for v in (moves.x0, moves.x)
    )
    moves = moves._replace(x0=x0, x=x)
    return moves if has_several_states(model.process) else moves.of_state(0)


def shows_all_states(model: StateSpace) -> bool:
    observed, count = model.observed, len(states_of(model.process))
    return shows_states(observed) and len(observed.places(model.process)) == count


def _shows_one_state(model: Any) -> bool:
    return shows_all_states(model) and not has_several_states(model.process)


def noise_start(model: StateSpace, sizes: Array) -> dict[str, Any]:
    noise = getattr(model.observed, "noise", None)
    return (
        {}
        if noise is None
        else parameters.one_by_one(model, {"noise": sizes if jnp.ndim(noise) else sizes.mean()})
    )


class HiddenFamily(CompositeFamily):
    def data(self, observations: Observations, length: int | None = None) -> Panel:
        return as_panel(observations, length)

    def padded(self, series: Dataset) -> Panel:
        """A filter pays for every date of padding, so its lengths lie closer together."""
        unit = max(2 ** (len(series.values).bit_length() - 3), 32)
        return self.data(series.observations, unit * math.ceil(len(series.values) / unit))

    def starts(self, coordinates: Coordinates, data: Panel) -> list[Diffusion]:
        coordinates, data = stop_gradient((coordinates, data))
        model: Any = coordinates.template
        if shows_all_states(model):
            # Errors make neighbouring moves correlate, by minus their variance.
            changes = jnp.diff(data.filled(), axis=0) * data.moves().weight[:, None]
            squares, products = (
                jnp.sum(changes**2, axis=0),
                jnp.sum(changes[1:] * changes[:-1], axis=0),
            )
            values = noise_start(
                model, data.scales() * jnp.sqrt(jnp.clip(-products / squares, 0.03, 0.45))
            )
            inner, moves = inner_coordinates(coordinates, model.process), as_states(model, data)
            if inner.names:
                plain = (
                    vector_start(inner, moves)
                    if moves.x.ndim > 1
                    else automatic_starts(inner, moves)[0]
                )
                values |= parameters.values(plain)
            return [with_free(coordinates, values)]
        if self.lays_out_a_grid(model):
            return [volatility_start(coordinates, data)]
        template = with_free(coordinates, noise_start(model, data.scales()))
        others = Coordinates(
            template,
            tuple(
                k
                for k, b in zip(coordinates.names, coordinates.bounds, strict=True)
                if not isinstance(b, Magnitude)
            )
            or coordinates.names,
        )
        early = likelihood_of(model, Kalman(), data.first(160))
        elite = evolved(NegativeLikelihood(early, others), others, data.moves())
        return [others.model(elite[i]) for i in (0, 7, 15)]

    def unenforced_ranges(self, problem: Problem) -> dict[str, Interval]:
        model: Any = problem.coordinates.template
        is_checked = shows_all_states(model) and isinstance(model.observed, Only | Averaged)
        if is_checked or not isinstance(problem.density, Kalman):
            return {}
        pairs = zip(self.state_names(model), states_of(model.process).values(), strict=True)
        return {name: ends for name, ends in pairs if ends.bounded}

    def may_need_restarts(self, coordinates: Coordinates) -> bool:
        model = coordinates.template
        noises = set(lower(model).noises)
        return noises <= set(coordinates.names) and len(noises) > len(self.state_names(model)) + 1

    def restarts(self, fitted: Problem, data: Panel) -> dict[Hashable, Diffusion]:
        """A noise that has run to zero is the sign that the choice of that series matters."""
        model: Any = fitted.coordinates.template
        noises = np.asarray(model.observed.noise)
        if noises.all() or noises.shape != data.values.shape[1:]:
            return {}
        states, loadings, errors = map(np.asarray, _linearised(model, data))
        dates = np.count_nonzero(data.weight)  # the rest is padding
        panel = LinearisedPanel(states[:dates], loadings, errors[:dates])
        return {
            followed: parameters.replace(model, parameters.one_by_one(model, {"noise": sizes}))
            for followed, sizes in other_noises(panel, noises).items()
        }

    def lays_out_a_grid(self, model: Any) -> bool:
        return hidden_place(model) is not None and kalman.kind_of(model) != "exact"

    def causes(self, model: Any, data: Panel, ending: Ending) -> list[Cause]:
        if not _shows_one_state(model):
            return []
        pull = pull_per_step(
            underlying(model.process), underlying_data(model.process, as_states(model, data))
        )
        return [
            (
                ending.failed & (pull > 0) & (pull * data.weight.sum() < 0.05),
                Status.no_mean_reversion,
            )
        ]

    def check_data(self, model: Any, series: Dataset) -> None:
        require_period(model, series.observations.dt)
        if isinstance(model.observed, Only | Averaged):
            named = list(states_of(model.process).items())
            for k, i in enumerate(model.observed.places(model.process)):
                whose = (
                    f"{name_of(model.process)}'s {named[i][0]}"
                    if len(named) > 1
                    else name_of(model.process)
                )
                series.require_inside(named[i][1], whose, k)

    def uncounted(self, model: Any, series: Dataset) -> int:
        return uncounted_dates(model, series.table.shape[1])

    def derived(self, model: Any, data: Panel) -> Float[Array, " derived"]:
        """The last one is how far out the first values lie."""
        own = (
            remarks.quantities(model.process, as_states(model, data))
            if _shows_one_state(model)
            else jnp.zeros(0)
        )
        return jnp.append(own, first_surprise(stop_gradient(model), data))

    def derived_table(self, model: Any, derived: Derived) -> pd.DataFrame:
        return (
            remarks.table(model.process, derived)
            if derived.value.size > 1
            else super().derived_table(model, derived)
        )

    def cautions(self, problem: Problem, derived: Derived, series: Dataset) -> list[Caution]:
        found = remarks.short_span(derived, series.span) if derived.value.size > 1 else []
        is_unlikely = bool(derived.value[-1] > 5)
        return (
            found + [Caution(Concern.first_value, _FIRST.format(derived.value[-1]))] * is_unlikely
        )

    def exact_forecast(
        self,
        model: Any,
        series: Dataset,
        horizons: np.ndarray,
        levels: np.ndarray,
        density: Density | None,
    ) -> np.ndarray | None:
        from scipy.special import ndtri

        if kalman.kind_of(model) != "exact":
            return None
        means, spreads = self._ahead(model, series, np.diff(horizons, prepend=0), None, density)
        return means[..., None] + spreads[..., None] * np.append(0, ndtri(levels))

    def _ahead(
        self,
        model: Any,
        series: Dataset,
        steps: np.ndarray,
        length: int | None,
        density: Density | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and spreads by (step, series): the filter runs on through dates with no values."""
        model = with_period(model, period_ahead(model, series, steps))
        later = slice(len(series.values), len(series.values) + steps.size)
        data = self.data(series.followed_by(np.nan, steps), length)
        means, variances = _predictions(
            model, data, density if isinstance(density, Kalman) else None
        )
        return np.asarray(means[later]), np.sqrt(variances[later])

    def predict(
        self,
        coordinates: Coordinates,
        vector: np.ndarray,
        series: Dataset,
        question: ForecastRequest,
    ) -> np.ndarray:
        from scipy.stats import norm

        density = choose_density(coordinates.template, question.density)
        if not isinstance(density, Kalman):
            return super().predict(coordinates, vector, series, question)
        steps = np.full(question.steps, question.horizon / question.steps)
        model = _model_at(coordinates, vector)
        mean, spread = (v[-1] for v in self._ahead(model, series, steps, question.length, density))
        quantiles = mean + spread * norm.ppf(question.levels)[:, None]
        return np.column_stack([mean, *quantiles, norm.logpdf(question.values, mean, spread)])

    def one_step_means(self, model: Any, data: Panel, density: Density | None) -> Array:
        if isinstance(chosen := choose_density(model, density), Kalman):
            return kalman.predictions(model, data, chosen)[0][1:]
        return super().one_step_means(model, data, density)
