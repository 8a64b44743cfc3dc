"""Closed-form bond prices with all their sensitivities, beside QuantLib's prices alone."""

from collections.abc import Iterator

import jax
import numpy as np
import QuantLib

import jaxdiff as jd
from benchmarks.timing import Row, timed


def run() -> Iterator[Row]:
    random = np.random.default_rng(0)
    rates, maturities = random.uniform(0.01, 0.1, 100_000), random.uniform(0.1, 30, 100_000)
    terms = list(zip(maturities.tolist(), rates.tolist(), strict=True))
    greeks = jax.jit(jax.vmap(jax.value_and_grad(jd.bond_price, (0, 1, 2)), (None, 0, 0)))
    model, peer = jd.CIR(0.22, 0.072, 0.067), QuantLib.CoxIngersollRoss(0.05, 0.072, 0.22, 0.067)

    def theirs() -> list[float]:
        return [peer.discountBond(0.0, maturity, rate) for maturity, rate in terms]

    ours, compiling = timed(lambda: greeks(model, rates, maturities))
    np.testing.assert_allclose(greeks(model, rates, maturities)[0], theirs(), rtol=1e-10)
    work = "100,000 CIR bond prices with 5 sensitivities each"
    yield Row(
        work, ours, "QuantLib", timed(lambda: len(theirs()))[0], at_least=1, compiling=compiling
    )
