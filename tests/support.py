"""Data and users' models that many tests share, so that compiled code is shared too."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal

import jaxdiff as jd
from jaxdiff._cli import main

MONTH = 1 / 12


def slow(*values):
    """A case of a parametrised test that only `.ci/run` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def users_environment(**variables):
    """For a process that compiles as a user's does, and not as the suite does."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))} | variables


def data_file(name):
    folder = os.environ.get("JAXDIFF_TEST_DATA")
    if not folder:
        pytest.skip("JAXDIFF_TEST_DATA is not set, and the papers' data is not in the repository")
    return Path(folder) / name


def series(name):
    rates = jd.read(data_file(f"series/{name}.csv"), percent=True)
    return np.log1p(rates) if name.startswith("shiller") else rates


def index_prices(column="sp500"):
    return jd.read(data_file("markets/sp500_vix_1990_2022.csv"), column=column, end="2003-09-30")


@functools.cache
def cir_path(kappa=0.5, theta=0.06, sigma=0.15, n=500, dt=MONTH, seed=0):
    """Exact draws by NumPy."""
    random = np.random.default_rng(seed)
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    path = [theta]
    for _ in range(n):
        centrality = path[-1] * np.exp(-kappa * dt) / scale
        path.append(scale * random.noncentral_chisquare(4 * kappa * theta / sigma**2, centrality))
    return np.array(path)


def assert_fit(fit, estimates, errors, llf, within=0.02):
    """`within` is in standard errors."""
    np.testing.assert_allclose((fit.params.to_numpy() - estimates) / errors, 0, atol=within)
    np.testing.assert_allclose(fit.bse, errors, rtol=0.02)
    assert fit.llf == pytest.approx(llf, abs=0.01)


def vector(model):
    return np.array(jax.tree.leaves(model))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Cubic(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    theta: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)
    domain = (0, math.inf)

    def drift(self, x, t):
        return self.kappa * (self.theta - x) ** 3

    def diffusion(self, x, t):
        return self.sigma * x


class HandCIR(jd.Diffusion):
    """CIR as a user writes it, so with no closed form."""

    kappa: float = jd.parameter(lower=0)
    theta: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)
    domain = (0, math.inf)

    def drift(self, x, t):
        return self.kappa * (self.theta - x)

    def diffusion(self, x, t):
        return self.sigma * jnp.sqrt(x)


class HandOU(jd.Diffusion):
    """Vasicek's model as a user writes it, with a drift a − b·x."""

    a: float = jd.parameter()
    b: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.a - self.b * x

    def diffusion(self, x, t):
        return self.sigma


def run(capsys, *arguments):
    """The command's exit status, standard output and standard error."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code, *capsys.readouterr()


class Wavy(jd.ExtendedVasicek):
    """All three coefficients change with time."""

    sigma: float = jd.parameter(lower=0)

    def intercept(self, t):
        return 0.02 + 0.01 * jnp.sin(2 * jnp.pi * t)

    def speed(self, t):
        return 0.4 + 0.05 * t

    def volatility(self, t):
        return self.sigma * jnp.exp(-0.1 * t)


def around_the_mean(model, x0, dt, count=16):
    """Points over ±4 conditional standard deviations of Vasicek or CIR, or down to nearly 0."""
    kappa, theta, sigma = vector(model)
    decay = np.exp(-kappa * dt)
    variance = sigma**2 * (1 - decay**2) / (2 * kappa)
    if isinstance(model, jd.CIR):
        variance *= (2 * x0 * decay + theta * (1 - decay)) / (1 + decay)
    x = theta + (x0 - theta) * decay + np.linspace(-4, 4, count) * variance**0.5
    return np.where(x > model.domain[0], x, np.geomspace(1e-10, 1e-2, count))


class Merton(jd.JumpDiffusion):
    """Brownian motion with Gaussian jumps, whose law is a Poisson mixture."""

    sigma: float = jd.parameter(lower=0)
    intensity: float = jd.parameter(lower=0)
    spread: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return 0.1

    def diffusion(self, x, t):
        return self.sigma

    def jump_intensity(self, x, t):
        return self.intensity

    def jump_size(self, x, t):
        return Normal(-0.05, self.spread)
