"""The bias and the coverage of FitzHugh and Nagumo's model, whose voltage is seen with noise."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

import jaxdiff as jd


class Neuron(jd.VectorDiffusion):
    epsilon: float = jd.parameter(lower=0)
    gamma: float = jd.parameter(lower=0)
    beta: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)
    states: ClassVar = dict.fromkeys(["voltage", "recovery"], (-math.inf, math.inf))

    def drift(self, x: jax.Array, t: Any) -> jax.Array:
        voltage, recovery = x
        quick = (voltage - voltage**3 - recovery) / self.epsilon
        return jnp.array([quick, self.gamma * voltage - recovery + self.beta])

    def diffusion(self, x: jax.Array, t: Any) -> jax.Array:
        return jnp.array([[0.0], [self.sigma]])


class Voltage(jd.Measurement):
    noise: float = jd.parameter(lower=0)

    def observe(self, process: Any, x: jax.Array, t: Any) -> jax.Array:
        return x[0]


def run() -> Iterator[str]:
    truth = jd.StateSpace(Neuron(0.1, 1.5, 0.8, 0.3), Voltage(0.1), initial="diffuse")
    with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
        study = jd.study(
            truth, jd.MLE(), n=500, dt=0.02, replications=40, x0=jnp.zeros(2), model=truth
        )
    yield str(study.summary())
