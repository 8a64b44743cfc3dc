"""Users' models with covariates, and the published data sets that they are fitted to."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions

import jaxdiff as jd
from tests.support import data_file


class Follows(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)
    policy: float = jd.covariate()

    def drift(self, x, t):
        return self.kappa * (self.policy - x)

    def diffusion(self, x, t):
        return self.sigma


class FollowsAboveZero(Follows):
    domain = (0, math.inf)

    def diffusion(self, x, t):
        return self.sigma * jnp.sqrt(x)


class Room(jd.Diffusion):
    capacity: float = jd.parameter(lower=0)
    resistance: float = jd.parameter(lower=0)
    window: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)
    Ta: float = jd.covariate()
    Ps: float = jd.covariate()
    Ph: float = jd.covariate()

    def drift(self, x, t):
        return ((self.Ta - x) / self.resistance + self.window * self.Ps + self.Ph) / self.capacity

    def diffusion(self, x, t):
        return self.sigma


def building():
    return pd.read_csv(data_file("hidden/building_heat_prbs1.csv"))


class Seasons(jd.Measurement):
    effects: float = jd.parameter(shape=5)
    terms: float = jd.covariate(shape=5)

    def law(self, process, x, t):
        return distributions.Poisson(jnp.exp(x + self.effects @ self.terms))


class SchwartzSmith(jd.VectorDiffusion):
    mu: float = jd.parameter()
    kappa: float = jd.parameter(lower=0)
    sigma_1: float = jd.parameter(lower=0)
    sigma_2: float = jd.parameter(lower=0)
    rho: float = jd.parameter(lower=-1, upper=1)
    states = dict.fromkeys(["long", "short"], (-math.inf, math.inf))

    def drift(self, x, t):
        return jnp.array([self.mu, -self.kappa * x[1]])

    def diffusion(self, x, t):
        own = jnp.sqrt(1 - self.rho**2)
        return jnp.array([[self.sigma_1, 0], [self.rho * self.sigma_2, own * self.sigma_2]])

    def initial_state(self):
        return distributions.MultivariateNormal(np.array([math.log(22.89), 0]), 100 * np.eye(2))


class Futures(jd.Measurement):
    mu_rn: float = jd.parameter()
    premium: float = jd.parameter()
    noise: float = jd.parameter(lower=0)
    maturity: float = jd.covariate(shape=82)

    def observe(self, p, x, t):
        left = jnp.exp(-p.kappa * self.maturity)
        variance = (1 - left**2) * p.sigma_2**2 / (2 * p.kappa) + p.sigma_1**2 * self.maturity
        variance += 2 * (1 - left) * p.rho * p.sigma_1 * p.sigma_2 / p.kappa
        drift = self.mu_rn * self.maturity - (1 - left) * self.premium / p.kappa
        return x[0] + left * x[1] + drift + variance / 2


def oil():
    table = pd.read_csv(data_file("hidden/oil_contracts_1990_1995.csv"))
    wide = table.pivot(index="date", columns="contract")
    prices, maturities = (wide[name].to_numpy(float) for name in ("price", "maturity"))
    times = (1 + np.arange(len(wide))) / 53
    return jd.Observations(np.log(prices), times=times, covariates={"maturity": maturities})


class Absorbed(jd.Diffusion):
    ke: float = jd.parameter(lower=0)
    ka: float = jd.parameter(lower=0)
    clearance: float = jd.parameter(lower=0)
    Dose: float = jd.covariate()

    def drift(self, x, t):
        return self.ke * (self.Dose * self.ka / self.clearance * jnp.exp(-self.ka * t) - x)

    def diffusion(self, x, t):
        return 0.0

    def initial_state(self):
        return 0.0


def theophylline():
    table = pd.read_csv(data_file("subjects/theophylline.csv"), index_col=["Subject", "Time"])
    doses = table[["Dose"]].groupby(level="Subject").first()
    how = {"observed": jd.Noisy(), "covariates": doses, "random": ["ka", "clearance"]}
    return jd.fit(Absorbed, table["conc"], **how)


def neurons():
    return pd.read_csv(data_file("subjects/neuronal_240x2000.csv.gz"), index_col=0).T.stack() / 1e6
