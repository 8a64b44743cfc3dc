"""Kernel estimates, against known drifts and against their own formula written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxdiff as jd


def vasicek(count, dt, seed=0):
    """With the speed 1, the level 0 and the volatility 1."""
    shocks = np.random.default_rng(seed).normal(0, np.sqrt(-np.expm1(-2 * dt) / 2), count)
    return signal.lfilter([1], [1, -np.exp(-dt)], shocks)


def test_the_estimate_and_its_band_are_those_of_weighted_least_squares():
    x, dt, width, state = vasicek(600, 0.1), 0.1, 0.3, 0.8
    y = np.append((4 * (x[1:-1] - x[:-2]) - (x[2:] - x[:-2])) / (2 * dt), (x[-1] - x[-2]) / dt)

    def smoother(state):
        design = np.column_stack([np.ones(y.size), x[:-1] - state])
        weighted = design.T * np.exp(-(design[:, 1] ** 2) / (2 * width**2))
        return np.linalg.solve(weighted @ design, weighted)[0]

    terms = smoother(state) * (y - [smoother(each) @ y for each in x[:-1]])
    margin = 1.959964 * np.sqrt(terms @ terms + 2 * terms[1:] @ terms[:-1])
    found = jd.kernel_estimate(x, [state], bandwidth=width, dt=dt).iloc[0]
    want = smoother(state) @ y + np.array([0, -margin, margin])
    assert_allclose(found.filter(like="drift"), want, atol=2e-3)


def test_a_long_step_is_corrected_for():
    # Plain differences over this step give 0.885 for the speed, and 0.887 for the volatility.
    found = jd.kernel_estimate(vasicek(400_000, 0.25), [-0.5, 0, 0.5], bandwidth=0.3, dt=0.25)
    speed = (4 * -np.expm1(-0.25) + np.expm1(-0.5)) / 0.5
    assert_allclose(np.diff(found.drift), -speed / 2, atol=0.015)
    assert_allclose(found.diffusion, 1, atol=0.03)


def test_the_bands_cover_a_double_well_at_uneven_steps():
    random, paths = np.random.default_rng(0), [np.ones(60)]
    counts = random.choice([2, 2, 6], 6000)
    for count in counts:
        x = paths[-1]
        for _ in range(count):
            x = x + 0.01 * (x - x**3) + 0.1 * random.normal(size=x.size)
        paths.append(x)
    at = np.linspace(-1.2, 1.2, 7)
    table = pd.concat(jd.kernel_estimate(x, at, dt=0.01 * counts) for x in np.transpose(paths))
    for name, truth in ("drift", table.index - table.index**3), ("diffusion", 1):
        covers = (table[f"{name}_lower"] < truth) & (truth < table[f"{name}_upper"])
        assert 0.9 < covers.mean() < 0.985  # 420 trials leave 95% uncertain by a point or two


def test_random_steps_leave_no_bias_of_the_first_order():
    # Without the correction the variance is 14% too low, and with it about 2%.
    random, x = np.random.default_rng(0), [0.0]
    for step in (steps := random.exponential(0.15, 100_000)):
        x.append(x[-1] * np.exp(-step) + random.normal() * (-np.expm1(-2 * step) / 2) ** 0.5)
    assert_allclose(jd.kernel_estimate(x, [0], dt=steps).diffusion, 1, atol=0.03)


def test_a_calm_floor_is_not_swamped_by_the_wild_levels_next_to_it():
    x = np.append(0.25 + np.abs(2 * vasicek(20_000, 0.1)), 0.02 * vasicek(3000, 0.1, seed=1))
    found = jd.kernel_estimate(x, [0], dt=0.1)
    fixed = jd.kernel_estimate(x, [0], dt=0.1, bandwidth=found.attrs["bandwidth"]["diffusion"])
    assert found.diffusion.item() == pytest.approx(0.02, rel=0.1)
    assert not fixed.diffusion_lower.item() < 0.02 < fixed.diffusion_upper.item()


def test_there_is_no_estimate_where_there_is_no_data():
    x = np.append(vasicek(300, 0.1), 20 + vasicek(300, 0.1, seed=1))
    found = jd.kernel_estimate(x, [-50, 0, 10, 20, np.inf], bandwidth=0.3, dt=0.1)
    assert found.drift.notna().tolist() == [False, True, False, True, False]
    assert found.iloc[[0, 2, 4]].isna().all(axis=None)


def test_a_change_of_unit_changes_nothing_else():
    small, large = (jd.kernel_estimate(unit * jd.example()) for unit in (1, 1e4))
    assert_allclose(large, 1e4 * small, rtol=1e-6)
    with pytest.raises(jd.DataError, match="in the data's unit"):
        jd.kernel_estimate(jd.example(), bandwidth=0)


@pytest.mark.slow
def test_the_test_accepts_the_true_model_and_rejects_a_wrong_drift():
    true = jd.fit(jd.Vasicek, vasicek(4000, 0.1), dt=0.1).kernel_test(99)
    assert (true.pvalue > 0.01).all()
    random, x = np.random.default_rng(0), [1.0]
    for shock in random.normal(0, 0.02**0.5, 5 * 3999):
        x.append(x[-1] + 0.02 * (x[-1] - x[-1] ** 3) + shock)
    assert jd.fit(jd.Vasicek, x[::5], dt=0.1).kernel_test(99).pvalue["drift"] == 0.01
