import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from tests.reference import EXPANSIONS
from tests.support import MONTH, cir_path, vector


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("row", EXPANSIONS, ids=lambda row: f"{row[0]}-{row[3]}")
def test_against_symbolic_expansions(row, order):
    name, parameters, x0, x, dt, *forms = row
    for form, values in zip(["log", "density"], forms, strict=True):
        density = jd.Expansion(order, form)
        got = jd.log_density(getattr(jd, name)(*parameters), x, x0, dt, density=density)
        assert got == pytest.approx(values[order - 1], abs=6e-10)


def test_derivatives_hold_where_the_state_does_not_move():
    def derivatives(density):
        def f(v):
            return jd.log_density(jd.CIR(*v[:3]), v[3], v[4], MONTH, density=density)

        return jax.jit(jax.hessian(f))(jnp.array([0.5, 0.06, 0.1, 0.05, 0.05]))

    np.testing.assert_allclose(derivatives(jd.Expansion(4)), derivatives(jd.Exact()), rtol=1e-5)


@pytest.mark.parametrize("form", ["log", "density"])
@pytest.mark.parametrize("dt", [MONTH, np.linspace(0.02, 0.1, 500)], ids=["regular", "irregular"])
def test_the_shared_table_agrees_with_each_transitions_own(form, dt):
    path, density = cir_path(sigma=0.08), jd.Expansion(3, form)
    model = jd.CKLS(0.5, 0.06, 0.2, 0.8)
    shared = jd.log_likelihood(model, jd.Observations(path, dt), density=density)
    each = jd.log_density(model, path[1:], path[:-1], dt, density=density)
    assert shared == pytest.approx(float(each.sum()), abs=1e-7)


def test_a_series_that_barely_moves_does_not_shrink_the_table():
    model, observations = jd.CIR(0.5, 0.06, 0.1), jd.Observations([0.05, 0.05, 0.05 + 1e-9], MONTH)
    value, score = jax.value_and_grad(jd.log_likelihood)(
        model, observations, density=jd.Expansion(4)
    )
    want, want_score = jax.value_and_grad(jd.log_likelihood)(model, observations)
    np.testing.assert_allclose([value, *vector(score)], [want, *vector(want_score)], atol=MONTH**5)


def test_too_few_nodes_give_nan_and_not_a_wrong_number():
    model, observations = jd.CKLS(0.5, 0.06, 1.0, 1.5), jd.Observations(cir_path(), MONTH)
    assert np.isnan(jd.log_likelihood(model, observations, density=jd.Expansion(nodes=8)))


@pytest.mark.parametrize("arguments", [(-1,), (2.5,), (7,), (2, "series")])
def test_bad_settings_are_refused(arguments):
    with pytest.raises(jd.ModelError):
        jd.Expansion(*arguments)


@pytest.mark.parametrize(("order", "resolved"), [(2, True), (6, False)])
def test_a_table_gives_the_sum_of_the_densities_or_no_number(order, resolved):
    # The variance dips sharply inside the data's range. Order 6 magnifies that past all use.
    model = jd.QuadraticVariance(0.0985, 0.0788, 2.2e-4, -0.0105, 0.1437)
    x = 0.11 + 0.08 * np.sin(np.arange(432) / 10)
    total = jd.log_likelihood(
        model, jd.Observations(x, MONTH), density=jd.Expansion(order, nodes=64)
    )
    each = jd.log_density(model, x[1:], x[:-1], MONTH, density=jd.Expansion(order))
    assert total == pytest.approx(float(each.sum()) if resolved else np.nan, abs=0.01, nan_ok=True)
