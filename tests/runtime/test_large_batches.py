"""One release of the compiler gets this sum wrong in every row after the 16,384th."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from jaxdiff._runtime.tracing.compiled import compiled, jitted

MATRIX, ROWS = np.split(np.random.default_rng(0).normal(size=(20_003, 3)), [3])
SQUARES = np.sum((ROWS @ MATRIX.T) ** 2, axis=1)


def square(row):
    return jnp.sum((MATRIX @ row) ** 2)


@pytest.mark.parametrize(
    "program",
    [compiled(jax.vmap(square)), jitted(jax.vmap(square)), jax.vmap(jitted(square))],
    ids=["job", "pure", "under vmap"],
)
def test_every_row_of_a_large_batch_is_right(program):
    np.testing.assert_allclose(program(ROWS), SQUARES, rtol=1e-12)


class Pulled(jd.Diffusion):
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return -square(jnp.array([x, x**2, 1.0]))

    def diffusion(self, x, t):
        return self.sigma


def test_a_users_model_on_many_rows():
    x0 = ROWS[:, 0]
    drift = -np.sum((np.column_stack([x0, x0**2, np.ones_like(x0)]) @ MATRIX.T) ** 2, axis=1)
    found = jd.log_density(Pulled(2.0), ROWS[:, 1], x0, 0.25, density=jd.Euler())
    np.testing.assert_allclose(found, stats.norm.logpdf(ROWS[:, 1], x0 + drift / 4), rtol=1e-10)
