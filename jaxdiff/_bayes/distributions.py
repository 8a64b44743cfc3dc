"""Building blocks for users' own NumPyro models."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxdiff._bayes.priors import log_prior
from jaxdiff._bayes.scales import complete_priors, prior_scales
from jaxdiff._data.observations import Observations
from jaxdiff._filters.choice import choose_density
from jaxdiff._filters.columns import by_name, data_for
from jaxdiff._filters.functions import cdf, log_density, log_likelihood
from jaxdiff._fitting.problems import Candidate, build_problem
from jaxdiff._model import parameters
from jaxdiff._model.broadcast import broadcast
from jaxdiff._model.covariates import unbound
from jaxdiff._model.diffusion import Diffusion, domain, require_model
from jaxdiff._model.knots import with_knots
from jaxdiff._runtime.names import unclaimed
from jaxdiff._runtime.shapes import Floats, Numbers
from jaxdiff._runtime.tracing.precision import as_float
from jaxdiff._simulation.simulate import Simulator
from jaxdiff._transitions.density import Density


class Transition(Distribution):
    """The law of the value `dt` after `x0`, as a NumPyro distribution.

    The arguments and the model's parameters broadcast to its batch shape. Draws are the model's,
    as `simulate` makes them, whatever the `density`.

    Args:
        model: A model with values, such as `CIR(0.5, 0.06, 0.15)`.
        x0: The value at the start of the step.
        dt: The length of the step.
        t0: The time at the start, for a model that depends on time.
        density: The transition density, if not the model's default.

    Example:
        >>> round(float(jd.Transition(jd.CIR(0.5, 0.06, 0.15), 0.05, 1.0).log_prob(0.06)), 4)
        2.5392
    """

    pytree_data_fields = ("model", "x0", "dt", "t0")
    pytree_aux_fields = ("density",)

    def __init__(
        self,
        model: Diffusion,
        x0: Numbers,
        dt: Numbers,
        *,
        t0: Numbers = 0.0,
        density: Density | None = None,
    ) -> None:
        require_model(model)
        self.model, self.density = model, choose_density(model, density)
        self.x0, self.dt, self.t0 = map(as_float, (x0, dt, t0))
        arrays = self.x0, self.dt, self.t0, *parameters.values(model).values()
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, arrays)), validate_args=False)

    @property
    def support(self) -> Any:
        states = domain(self.model)
        if math.isinf(states.upper):
            return constraints.greater_than(states.lower) if states.bounded else constraints.real
        if math.isinf(states.lower):
            return constraints.less_than(states.upper)
        return constraints.interval(states.lower, states.upper)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return log_density(self.model, value, self.x0, self.dt, t0=self.t0, density=self.density)

    def cdf(self, value: Any) -> Array:
        return cdf(self.model, value, self.x0, self.dt, t0=self.t0, density=self.density)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape

        def flat(model: Diffusion, *columns: Array) -> Array:
            def one(i: Array, x0: Floats, dt: Floats, t0: Floats) -> Array:
                return Simulator.of(model, 1, dt, x0, t0)(jax.random.fold_in(key, i))[1]

            return jax.vmap(one)(columns[0], *jnp.broadcast_arrays(*columns[1:], columns[0])[:3])

        index = jnp.arange(math.prod(shape)).reshape(shape)
        return broadcast(flat, self.model, index, self.x0, self.dt, self.t0)


def series_model(
    model: Diffusion | type[Diffusion],
    observations: Observations,
    *,
    priors: Mapping[str, Distribution] | None = None,
    density: Density | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> Diffusion:
    """A NumPyro model of one series: a site for each free parameter, and the likelihood.

    To share a parameter between series, sample it outside, pass it in `fixed`, and wrap each call
    in `numpyro.handlers.scope`. It returns the model with the sampled values.

    Args:
        model: A class, or an instance for its constants.
        observations: The series.
        priors: NumPyro distributions by parameter name. The others get the defaults of `sample`.
        density: The transition density, if not the model's default.
        fixed: Values that are given, or sampled elsewhere.

    Returns:
        The model with the sampled values.

    Example:
        >>> from numpyro import handlers
        >>> seeded = handlers.seed(jd.series_model, 0)
        >>> type(seeded(jd.Vasicek, jd.Observations(rates))).__name__
        'Vasicek'
    """
    template, observations = by_name(Candidate.of(model).template, observations, density)
    template = with_knots(template, observations.values)
    free = build_problem(template).coordinates
    held = {
        name: as_float(value)
        for name, value in parameters.one_by_one(template, fixed or {}).items()
    }
    outside: Any = False
    if set(held) != set(free.names):
        names = build_problem(template, fixed=held).coordinates.names
        with jax.core.eval_context():  # the defaults are numbers, even under a sampler's trace
            chosen = complete_priors(
                free,
                lambda: prior_scales(free, data_for(template, observations)),
                priors or {},
                names,
            )
        held |= {name: as_float(numpyro.sample(name, prior)) for name, prior in chosen.items()}
        for name, prior in chosen.items():  # NumPyro overlooks the bounds of some wrapped priors
            outside |= log_prior(prior, held[name]) == -jnp.inf
    sampled = parameters.replace(template, held)
    value = log_likelihood(sampled, observations, density=density)
    numpyro.factor(
        unclaimed("likelihood", free.names), jnp.where(jnp.isnan(value) | outside, -jnp.inf, value)
    )
    return unbound(sampled)
