"""The ways to price, behind one interface."""

import abc
import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdiff._model.closed_forms import closed_forms
from jaxdiff._model.diffusion import Diffusion, domain, name_of, require_model
from jaxdiff._model.jumps import has_jumps
from jaxdiff._model.structure.traits import to_logs
from jaxdiff._model.vector import has_several_states
from jaxdiff._pricing import closed_form, gaussian, half_space, on_grid
from jaxdiff._pricing.flows import Flows
from jaxdiff._pricing.monte_carlo import MonteCarlo, Paths
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Rows, Scalar, Steps, Vector
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.affine.fourier import Fourier
from jaxdiff._transitions.affine.riccati import bond_loadings
from jaxdiff._transitions.exact.density import Exact
from jaxdiff._transitions.grid.density import FokkerPlanck

PricingMethod = Exact | Fourier | FokkerPlanck | MonteCarlo
Priced: TypeAlias = Float[Array, "rows 2"]  # each price, and its Monte Carlo error


class Pricer(eqx.Module):
    @property
    def is_quick(self) -> bool:
        """Or it takes one price at a time, to bound its memory."""
        return not isinstance(self, _OnGrid | _BySimulation)

    @abc.abstractmethod
    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced: ...

    @abc.abstractmethod
    def flows(self, model: Diffusion, flows: Flows) -> Float[Array, "2"]:
        """One option's price and its Monte Carlo error, for an expiry that is still to come."""

    def bonds(self, model: Diffusion, x: Floats, maturities: Vector, t0: Scalar) -> Vector:
        """From one state."""
        return self.bond(model, jnp.broadcast_to(x, (maturities.size, *x.shape)), maturities, t0)[
            :, 0
        ]

    def log_change(self, model: Diffusion, x: Rows, x0: Floats, maturity: Steps) -> Rows | None:
        """Of today's bonds as the state goes from x0 to x, if that is simpler than their prices."""
        return None

    def each(self, price: Callable[..., Floats], *rows: Floats) -> Floats:
        return jax.vmap(price)(*rows) if self.is_quick else _one_by_one(price, *rows)

    def option(
        self, model: Diffusion, x: Floats, t0: Scalar, times: Vector, amounts: Vector
    ) -> Float[Array, "2"]:
        """On payments at these times, to be taken or left at the first."""
        values = amounts * self.bonds(model, x, times, t0)  # the compiler drops them if unused
        if not self.is_quick:
            return jnp.maximum(self.flows(model, Flows(x, t0, times[0], times, amounts, values)), 0)
        is_settled = (times[0] == 0) | (times[0] == times[-1])  # which formulas would divide by
        times = jnp.where(is_settled, 1.0 + jnp.arange(times.size), times)
        found = self.flows(model, Flows(x, t0, times[0], times, amounts, values))
        return jnp.maximum(jnp.where(is_settled, _certain(values.sum()), found), 0.0)


def _certain(values: Floats) -> Floats:
    return jnp.stack([values, jnp.zeros_like(values)], axis=-1)


def _one_by_one(price: Callable[..., Floats], first: Floats, *terms: Floats) -> Floats:
    rows = first, *(v if v.ndim else jnp.broadcast_to(v, len(first)) for v in terms)
    return jax.lax.map(lambda row: price(*row), rows)


def _off_boundary(model: Diffusion, r0: Floats) -> Floats:
    return jnp.clip(r0, domain(model).lower + 1e-12, domain(model).upper - 1e-12)


class _ByFormula(Pricer):
    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        return _certain(jnp.exp(closed_form.log_bond(model, r0, maturity, t0)))

    def flows(self, model: Diffusion, flows: Flows) -> Array:
        return _certain(closed_form.option(model, flows))


class _ByTransform(Pricer):
    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        process = AffineProcess.of(model)
        loadings = functools.partial(bond_loadings, process)
        found = jax.vmap(loadings)(jnp.atleast_1d(maturity))
        y = to_logs(process.form.logs, r0.reshape(len(r0), -1))
        return _certain(jnp.exp(found[:, 0] + jnp.sum(found[:, 1:] * y, axis=1)))

    def flows(self, model: Diffusion, flows: Flows) -> Array:
        return _certain(half_space.option(model, flows))


class _Gaussian(_ByTransform):
    def flows(self, model: Diffusion, flows: Flows) -> Array:
        process = AffineProcess.of(model)
        slopes = gaussian.slopes(process, flows.times - flows.expiry)
        covariance = gaussian.covariance(process, flows.expiry)
        return _certain(gaussian.option(flows.values, slopes, covariance))

    def log_change(self, model: Diffusion, x: Rows, x0: Floats, maturity: Steps) -> Rows:
        process = AffineProcess.of(model)
        y, y0 = (to_logs(process.form.logs, v.reshape(-1, x0.size)) for v in (x, x0))
        return jnp.sum(gaussian.slopes(process, jnp.atleast_1d(maturity)) * (y - y0), axis=1)


class _OnGrid(Pricer):
    cells: int = eqx.field(static=True)

    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        price = functools.partial(on_grid.bond, model, self.cells)
        values = _one_by_one(price, _off_boundary(model, r0), maturity, t0)
        return _certain(jnp.where(maturity == 0, 1.0, values))

    def flows(self, model: Diffusion, flows: Flows) -> Array:
        inside = flows._replace(x=_off_boundary(model, flows.x))
        return _certain(on_grid.option(model, self.cells, inside))


class _BySimulation(Pricer):
    method: MonteCarlo

    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        def price(x0: Floats, maturity: Scalar, t0: Scalar) -> Array:
            return (
                Paths.of(self.method, model, x0, maturity, t0).after(maturity).value(jnp.ones(()))
            )

        return _one_by_one(price, r0, maturity, t0)

    def flows(self, model: Diffusion, flows: Flows) -> Array:
        if not has_several_states(model):
            flows = flows._replace(x=_off_boundary(model, flows.x))
        paths = Paths.of(self.method, model, flows.x, flows.expiry, flows.t0).after(flows.expiry)
        waits, later = flows.times - flows.expiry, pricer(model, None, for_option=False)
        if isinstance(later, _BySimulation):
            return paths.value(paths.exercised(waits, flows.amounts))
        if isinstance(later, _OnGrid):
            return paths.value(jnp.maximum(on_grid.at_expiry(model, 256, flows)(paths.states), 0.0))
        bonds = jax.lax.map(
            lambda wait: later.bond(model, paths.states, wait, paths.t)[:, 0], waits
        )
        return paths.value(jnp.maximum(flows.amounts @ bonds, 0.0))


def _by_transform(model: Diffusion) -> Pricer | None:
    form = affine_form(model)
    if not (form and form.has_affine_rate):
        return None
    if form.is_gaussian and not has_jumps(model):
        return _Gaussian()
    return _ByTransform()


def pricer(model: Diffusion, method: PricingMethod | None, *, for_option: bool) -> Pricer:
    """For the method that is asked for, or else the best on offer."""
    require_model(model, composite=(has_several := has_several_states(model)))
    forms = closed_forms(model)
    has_formula = forms.has_option if for_option else forms.log_bond
    match method:
        case None | Exact() if has_formula or (method and not has_several):
            return _ByFormula()
        case None | Exact() | Fourier() if found := _by_transform(model):
            return found
        case None:
            return pricer(
                model, MonteCarlo() if has_several else FokkerPlanck(), for_option=for_option
            )
        case FokkerPlanck() if not has_several:
            # Prices need more digits than densities, and one of them costs less. Jumps are dense.
            return _OnGrid((3 if has_jumps(model) else 4) * method.nodes)
        case MonteCarlo():
            return _BySimulation(method)
        case Exact() | Fourier() | FokkerPlanck():
            raise ModelError(f"{method!r:.60} cannot price {name_of(model)}. Leave the method out.")
    raise ModelError(
        f"Price by Exact(), Fourier(), FokkerPlanck() or MonteCarlo(), not {method!r:.60}."
    )
