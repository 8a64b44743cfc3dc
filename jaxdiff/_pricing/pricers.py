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
from jaxdiff._pricing import closed_form, on_grid
from jaxdiff._pricing.monte_carlo import MonteCarlo
from jaxdiff._runtime.errors import ModelError
from jaxdiff._runtime.shapes import Floats, Rows, Scalar, Steps
from jaxdiff._transitions.affine.coefficients import AffineProcess, affine_form
from jaxdiff._transitions.affine.fourier import Fourier
from jaxdiff._transitions.affine.riccati import bond_loadings
from jaxdiff._transitions.exact.density import Exact
from jaxdiff._transitions.grid.density import FokkerPlanck

PricingMethod = Exact | Fourier | FokkerPlanck | MonteCarlo
Priced: TypeAlias = Float[Array, "rows 2"]  # each price, and its Monte Carlo error


class Pricer(eqx.Module):
    @abc.abstractmethod
    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced: ...

    @abc.abstractmethod
    def option(self, model: Diffusion, sign: int, *terms: Steps) -> Priced:
        """A call for the sign 1 and a put for −1, on r0, expiry, maturity, strike and t0."""


def _certain(values: Rows) -> Priced:
    return jnp.stack([values, jnp.zeros_like(values)], axis=-1)


def _one_by_one(price: Callable[..., Floats], *terms: Steps) -> Floats:
    return jax.lax.map(lambda row: price(*row), jnp.broadcast_arrays(*terms))


def _off_boundary(model: Diffusion, r0: Floats) -> Floats:
    return jnp.clip(r0, domain(model).lower + 1e-12, domain(model).upper - 1e-12)


class _ByFormula(Pricer):
    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        return _certain(jnp.exp(closed_form.log_bond(model, r0, maturity, t0)))

    def option(self, model: Diffusion, sign: int, *terms: Steps) -> Priced:
        return _certain(closed_form.option(model, sign, *terms))


class _ByTransform(_ByFormula):
    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        process = AffineProcess.of(model)
        loadings = functools.partial(bond_loadings, process)
        found = jax.vmap(loadings)(jnp.atleast_1d(maturity))
        y = to_logs(process.form.logs, r0.reshape(len(r0), -1))
        return _certain(jnp.exp(found[:, 0] + jnp.sum(found[:, 1:] * y, axis=1)))


class _OnGrid(Pricer):
    cells: int = eqx.field(static=True)

    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        price = functools.partial(on_grid.bond, model, self.cells)
        values = _one_by_one(price, _off_boundary(model, r0), maturity, t0)
        return _certain(jnp.where(maturity == 0, 1.0, values))

    def option(self, model: Diffusion, sign: int, *terms: Steps) -> Priced:
        price = functools.partial(on_grid.option, model, self.cells, sign)
        return _certain(_one_by_one(price, _off_boundary(model, terms[0]), *terms[1:]))


class _BySimulation(Pricer):
    method: MonteCarlo

    def bond(self, model: Diffusion, r0: Rows, maturity: Steps, t0: Steps) -> Priced:
        if has_several_states(model):
            rows = r0, *(jnp.broadcast_to(v, len(r0)) for v in (maturity, t0))
            return jax.lax.map(lambda row: self.method._vector_bond(model, *row), rows)
        price = functools.partial(self.method._discounted, model, jnp.ones_like)
        return _one_by_one(price, r0, maturity, t0)

    def option(self, model: Diffusion, sign: int, *terms: Steps) -> Priced:
        def price(
            r0: Scalar, expiry: Scalar, maturity: Scalar, strike: Scalar, t0: Scalar
        ) -> Floats:
            def payoff(rates: Floats) -> Floats:
                if closed_forms(model).log_bond:
                    later = jnp.exp(
                        closed_form.log_bond(model, rates, maturity - expiry, t0 + expiry)
                    )
                else:
                    later = on_grid.bond_at_expiry(model, 256, r0, expiry, maturity, t0)(rates)
                return jnp.maximum(sign * (later - strike), 0.0)

            return self.method._discounted(model, payoff, r0, expiry, t0)

        return _one_by_one(price, _off_boundary(model, terms[0]), *terms[1:])


def _for_several_states(model: Diffusion, method: PricingMethod | None) -> Pricer:
    form = affine_form(model)
    if form and form.has_affine_rate and isinstance(method, Fourier | Exact | None):
        return _ByTransform()
    if not isinstance(method, MonteCarlo | None):
        raise ModelError(f"{method!r:.60} cannot price {name_of(model)}. Leave the method out.")
    return _BySimulation(method or MonteCarlo())


def pricer(model: Diffusion, method: PricingMethod | None, *, for_option: bool) -> Pricer:
    """For the method that is asked for, or else the best on offer."""
    if has_several_states(model) and not for_option:
        return _for_several_states(model, method)
    require_model(model)
    has_formula = closed_forms(model).has_option if for_option else closed_forms(model).log_bond
    if isinstance(method, Fourier) or not (has_formula or for_option or method):
        form = None if for_option else affine_form(model)
        if form and form.has_affine_rate:
            return _ByTransform()
        if method:
            raise ModelError(
                "Fourier() prices the bonds of an affine short rate only. Leave it out."
            )
    if method is None:
        method = Exact() if has_formula else FokkerPlanck()
    match method:
        case Exact():
            return _ByFormula()
        case FokkerPlanck():
            # Prices need more digits than densities, and one of them costs less. Jumps are dense.
            return _OnGrid((3 if has_jumps(model) else 4) * method.nodes)
        case MonteCarlo():
            return _BySimulation(method)
    raise ModelError(
        f"Price by Exact(), Fourier(), FokkerPlanck() or MonteCarlo(), not {method!r:.60}."
    )
