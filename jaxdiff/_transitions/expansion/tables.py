"""Two ways to lay out the expansion's table: one for a whole sample, or one for each transition.

Y = ∫dx/σ has unit diffusion and the drift m = Σ τ^i m_i. With s = y − y₀,

    log p_Y = −½ log 2πτ − s²/2τ + Σ τ^k C_k(s).

The forward equation gives C₀′ = m₀ and, with sums over i + j = k − 1,

    k C_k + s C_k′ = s m_k − m′_(k−1) + ½ C″_(k−1) − Σ m_i C_j′ + ½ Σ C_i′ C_j′.

So C_k is an average of the right side over the segment from y₀ to y. No step divides by s, which
is why the result and its derivatives hold at x = x0. This is the expansion of Aït-Sahalia (1999),
equations 11 and 12, and for m that depends on time it is Choi's, as Rujivan uses it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Transitions
from jaxdiff._model.diffusion import Diffusion, domain, unit_diffusion, volatility
from jaxdiff._model.structure.facts import uses_time
from jaxdiff._numerics import chebyshev
from jaxdiff._runtime.shapes import Floats, Nodes, Rows, Scalar
from jaxdiff._transitions.exact.autoregression import normal_log_density


def differentiate(values: Float[Array, "*batch nodes"]) -> Array:
    """d/dz along the last axis."""
    return values @ chebyshev.differentiation(values.shape[-1]).T


def average(values: Float[Array, "*batch nodes"], power: int, anchor: float | None) -> Array:
    """∫₀¹ u^power f du along the segment from the anchor to each node."""
    count = values.shape[-1]
    matrix = chebyshev.segment_average(count, power, anchor)
    if anchor is None:
        return jnp.einsum("azf,af->az", matrix, jnp.broadcast_to(values, (count, count)))
    return values @ matrix.T


def coefficients(
    slope: Float[Array, "*batch nodes"], drifts: Sequence[Array], order: int, anchor: float | None
) -> list[Array]:
    """C₀, ..., C_order at the nodes, given dy/dz and the m_i there (those left out are 0).

    Each row starts at `anchor`. With no anchor there is one row of input, and row a of the
    result starts at node a.
    """
    z = chebyshev.nodes(slope.shape[-1])
    offset = z[None, :] - (z[:, None] if anchor is None else anchor)
    secant = average(slope, 0, anchor)  # s/offset
    terms = [offset * average(drifts[0] * slope, 0, anchor)]
    primes = [drifts[0]]
    for k in range(1, order + 1):
        right = differentiate(primes[k - 1]) / (2 * slope)
        right += sum(primes[i] * primes[k - 1 - i] for i in range(k)) / 2
        right -= sum(m * primes[k - 1 - i] for i, m in enumerate(drifts[:k]))
        if k <= len(drifts):
            right -= differentiate(drifts[k - 1]) / slope
        if k < len(drifts):
            right += offset * secant * drifts[k]
        terms.append(average(secant ** (k - 1) * slope * right, k - 1, anchor) / secant**k)
        primes.append(differentiate(terms[k]) / slope)
    return terms


def between_nodes(slope: Nodes, drift: Nodes, order: int) -> list[Array]:
    """C₀, ..., C_order from each node to each node, for a model that does not use time.

    With λ = −(m² + m′)/2, C₁ is the mean of λ between y₀ and y, and 2s²·C₂ = λ(y₀) + λ(y) − 2C₁.
    Those need only antiderivatives at the nodes, and so cost a tenth of the recursion.
    """
    if order > 2:
        return coefficients(slope[None], [drift[None]], order, None)
    count = slope.size
    antiderivative = chebyshev.antiderivative(count)
    is_same, pull = np.eye(count, dtype=bool), -(drift**2 + differentiate(drift) / slope) / 2

    def across(values: Nodes) -> Array:
        """The integral over y."""
        integral = antiderivative @ (values * slope)
        return integral[None] - integral[:, None]

    inverse = 1 / jnp.where(is_same, 1.0, across(jnp.ones(count)))
    first = jnp.where(is_same, pull[None], across(pull) * inverse)
    bend = differentiate(differentiate(pull) / slope) / slope
    second = ((pull[None] + pull[:, None]) / 2 - first) * inverse**2
    return [across(drift), first, jnp.where(is_same, bend[None] / 12, second)][: order + 1]


_START = -0.75  # where x0 lies in a transition's own table: derivatives are noisy at the ends


def _narrowest(model: Diffusion, x: Floats, dt: Floats, t: Floats) -> Array:
    """The least width of a table: in a narrower one, high derivatives are rounding error."""
    states = domain(model)
    width = 2 * volatility(model, x, t) * jnp.sqrt(dt) / states.stretch(states.unconstrain(x))
    return jnp.minimum(width, 2.0) if states.bounded else width


def _drifts_in_time(slope: Floats, drift: Floats, dt: Floats, order: int) -> list[Array]:
    """The Taylor coefficients m_i of Y's drift in time, at fixed y.

    The first axis of `slope` and `drift` holds Chebyshev nodes across the step.
    """
    count, z = slope.shape[0], chebyshev.nodes(slope.shape[-1])

    def in_time(values: Floats) -> Array:
        return jnp.tensordot(chebyshev.differentiation(count), values, 1) * (2 / dt)[None, :, None]

    y_t = (z - _START)[None, None] * average(in_time(slope), 0, _START)
    series = [drift + y_t]
    for i in range(1, order + 1):
        series.append((in_time(series[-1]) - y_t / slope * differentiate(series[-1])) / i)
    return [_at_time(values, -1.0) for values in series]


def _at_time(values: Floats, position: float) -> Array:
    return jnp.tensordot(chebyshev.interpolation(len(values), np.array([position]))[0], values, 1)


def _distance(slope: Floats, z: Floats) -> Array:
    """y − y₀ at z, for each row."""
    count = slope.shape[-1]
    secant = average(slope, 0, _START)
    return (z - _START) * jnp.sum(chebyshev.basis(z, count) * secant, axis=1)


def per_transition(
    model: Diffusion, order: int, x: Floats, x0: Floats, dt: Floats, t0: Floats
) -> tuple[Array, list[Array]]:
    """s and C₀, ..., C_order for each transition, from a table around that transition alone."""
    states, timed = domain(model), uses_time(model)
    count = 20 + 2 * max(order - 4, 0)
    x, x0, dt, t0 = jnp.broadcast_arrays(x, x0, dt, t0)
    start = states.unconstrain(x0)
    move = states.unconstrain(x) - start
    reach = jnp.abs(move)
    if timed:  # the same y lies further out at the start if the diffusion was larger then
        reach *= jnp.maximum(volatility(model, x, t0) / volatility(model, x, t0 + dt), 1.0)
    width = jnp.copysign(jnp.maximum(reach, _narrowest(model, x0, dt, t0)), move)
    half = jax.lax.stop_gradient(width / (-2 * _START))
    line = start[:, None] + half[:, None] * (chebyshev.nodes(count) - _START)[None]
    z = _START + move / half

    if timed:
        times = t0[None] + dt[None] * (chebyshev.nodes(order + 7)[:, None] + 1) / 2
        line = jnp.broadcast_to(line, (len(times), *line.shape))
        slopes, drift = unit_diffusion(model, line, half[None, :, None], times[..., None])
        slope, drifts = _at_time(slopes, -1.0), _drifts_in_time(slopes, drift, dt, order)
        distance = _distance(_at_time(slopes, 1.0), z)

        def closer(_: int, z: Floats) -> Array:
            rate = jnp.sum(chebyshev.basis(z, count) * slope, axis=1)
            return z - (_distance(slope, z) - distance) / rate

        z = jax.lax.fori_loop(0, 5, closer, z)  # the point that had this y at the start
    else:
        slope, drift = unit_diffusion(model, line, half[:, None], t0[:, None])
        drifts, distance = [drift], _distance(slope, z)

    row = chebyshev.basis(z, count)
    terms = coefficients(slope, drifts, order, _START)
    return distance, [jnp.sum(row * term, axis=1) for term in terms]


class SharedTable(NamedTuple):
    """Weights that turn one table over the data's range into a log-likelihood.

    They depend on the data alone, so a pass in the log form costs the same at any sample size.
    """

    centre: Scalar
    half: Scalar
    n: Scalar
    step: Scalar  # the longest one
    constant: Scalar
    at_ends: Nodes  # sums a function of x
    squares: Float[Array, "nodes nodes"]  # Σ s²/2τ, as a quadratic form in dy/dz
    pairs: Float[Array, "terms nodes nodes"]  # entry k sums τ^k times a function of (x0, x)

    @classmethod
    def of(cls, model: Diffusion, data: Transitions, order: int, nodes: int) -> "SharedTable":
        low, high = map(domain(model).unconstrain, data.extent())
        least = _narrowest(model, data.mean(data.x0), jnp.max(data.dt), data.t0[0])
        centre, half = jax.lax.stop_gradient(((low + high) / 2, jnp.fmax(high - low, least) / 2))
        to_values, integration = chebyshev.to_coefficients(nodes), chebyshev.integration(nodes)

        def block(rows: Transitions) -> tuple[Array, ...]:
            start, end = _polynomials(model, rows, centre, half, nodes + 1)
            moves, weighted = end - start, end * rows.weight[None]
            powers = [rows.dt**k * jnp.ones(1) for k in range(order + 1)]
            if rows.regular:
                pairs = jnp.stack(powers)[..., None] * (start @ weighted.T)[None]
            else:
                pairs = jnp.stack([(start * power[None]) @ weighted.T for power in powers])
            squares = moves @ (moves * (rows.weight / (2 * rows.dt))[None]).T
            return (
                -jnp.sum(rows.weight * jnp.log(2 * math.pi * rows.dt)) / 2,
                pairs[0, 0, :-1] @ to_values,  # T₀ is 1
                integration.T @ squares @ integration,
                jnp.einsum("kij,ia,jb->kab", pairs[:, :-1, :-1], to_values, to_values),
            )

        sums = data.sum_blocks(block, 16_384)
        return cls(centre, half, data.n, jnp.max(data.dt), *sums)

    @property
    def line(self) -> Array:
        return self.centre + self.half * chebyshev.nodes(self.at_ends.size)

    def _coefficients(self, model: Diffusion) -> tuple[Array, Array]:
        return unit_diffusion(model, self.line[None], self.half, jnp.zeros(()))

    def tabulate(self, model: Diffusion, order: int) -> tuple[Array, list[Array]]:
        """dy/dz at the nodes, and C₀, ..., C_order at all pairs of them."""
        slope, drift = self._coefficients(model)
        return slope[0], between_nodes(slope[0], drift[0], order)

    def total(self, model: Diffusion, slope: Floats, terms: list[Array]) -> Array:
        """The log-likelihood in the log form, cut after the given terms."""
        log_sigma = jnp.log(self.half * domain(model).stretch(self.line) / slope)
        series = jnp.sum(self.pairs[: len(terms)] * jnp.stack(terms))
        return self.constant - self.at_ends @ log_sigma - slope @ self.squares @ slope + series

    def at_transitions(
        self, model: Diffusion, rows: Transitions, terms: list[Array]
    ) -> list[Array]:
        """The value of each table at each transition."""
        nodes = self.at_ends.size
        start, end = _polynomials(model, rows, self.centre, self.half, nodes)
        to_series = chebyshev.to_coefficients(nodes)
        return [jnp.sum(start * (to_series @ term @ to_series.T @ end), axis=0) for term in terms]

    def log_densities(self, model: Diffusion, rows: Transitions, order: int) -> Rows:
        """Of each transition, in the log form."""
        (slope, terms), nodes = self.tabulate(model, order), self.at_ends.size
        start, end = _polynomials(model, rows, self.centre, self.half, nodes + 1)
        distance = chebyshev.integration(nodes) @ slope @ (end - start)
        if rows.regular:  # then one table will do
            terms = [jnp.stack([rows.dt**k * term for k, term in enumerate(terms)]).sum(0)]
        series = jnp.stack(
            [rows.dt**k * v for k, v in enumerate(self.at_transitions(model, rows, terms))]
        )
        value = normal_log_density(distance, jnp.zeros(()), rows.dt) + series.sum(0)
        return value - jnp.log(volatility(model, rows.x, 0.0))

    def error(self, model: Diffusion, order: int) -> Array:
        """A cautious estimate of the error that the nodes cause in the log-likelihood."""
        slope, terms = self.tabulate(model, order)
        series = jnp.sum(jnp.stack([self.step**k * term for k, term in enumerate(terms)]), axis=0)
        error = self.n * (chebyshev.tail(series) + chebyshev.tail(slope) / jnp.min(slope))
        # The terms are averages, which hide a bend of the drift that falls between the nodes.
        slope, drift = self._coefficients(model)
        error += self.n * self.step * 2 * slope.size * chebyshev.tail(drift) / jnp.mean(slope)
        if order <= 2:
            return error
        # High derivatives magnify what the table cannot see, and leave no trace in their own tail.
        slope, drift = map(chebyshev.without_tail, (slope, drift))
        others = coefficients(slope, [drift], order, None)
        return error + jnp.abs(jnp.sum(self.pairs * (jnp.stack(terms) - jnp.stack(others))))


def _polynomials(
    model: Diffusion, rows: Transitions, centre: Scalar, half: Scalar, count: int
) -> tuple[Array, Array]:
    start, end = ((domain(model).unconstrain(x) - centre) / half for x in (rows.x0, rows.x))
    return chebyshev.polynomials(start, count), chebyshev.polynomials(end, count)
