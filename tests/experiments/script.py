"""A researcher's script: its classes live in `__main__`. It prints what each executor computed."""

import concurrent.futures
import functools
import json
import multiprocessing
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from distributed import Client, LocalCluster

import jaxdiff as jd

COMPILED = []


class Level(eqx.Module):
    theta: float = jd.parameter()


class Scaled(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    level: Level
    sigma: float = jd.parameter(lower=0)
    scale: float = 1.0
    power: int = eqx.field(static=True, default=0)

    def drift(self, x, t):
        return self.kappa * (self.level.theta - x)

    def diffusion(self, x, t):
        return self.scale * self.sigma * jnp.cosh(x) ** self.power


class Shifted(jd.Vasicek):
    shift: float = 0.0

    def drift(self, x, t):
        return super().drift(x - self.shift, t)


class Widened(jd.Density):
    factor: float = 1.0

    def log_density(self, model, x, x0, dt, t0):
        spread = self.factor * model.diffusion(x0, t0) * jnp.sqrt(dt)
        return jax.scipy.stats.norm.logpdf(x, x0 + model.drift(x0, t0) * dt, spread)


def estimates(executor):
    study = functools.partial(
        jd.study, n=200, dt=1 / 12, replications=8, chunk=2, x0=0.05, scheme="euler", substeps=1
    )
    formula = jd.from_formulas("k*(m - x)", "s")
    cases = [
        (Scaled(2.0, Level(0.05), 0.01, scale=3.0, power=2), jd.MLE(jd.Euler())),
        (Shifted(2.0, 0.03, 0.02, shift=0.02), jd.MLE(Widened(2.0))),
        (formula(2.0, 0.05, 0.02), jd.MLE(jd.Euler(), optax.adam(0.1))),
    ]
    tables = (study(truth, method, executor=executor).estimates for truth, method in cases)
    return [table.iloc[:, :3].to_numpy().tolist() for table in tables]


def count_compilations():
    sys.compiled = seen = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **more: seen.append(more.get("fun_name") if "backend" in event else "")
    )


def chunk_programs():
    return sum("analyse_chunk" in str(name) for name in sys.compiled)


if __name__ == "__main__":
    found = {"local": estimates(None)}
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, count_compilations) as pool:
        found["pool"] = estimates(pool)
        found["compilations"] = pool.submit(chunk_programs).result()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        found["dask"] = estimates(client.get_executor())
    print(json.dumps(found))
