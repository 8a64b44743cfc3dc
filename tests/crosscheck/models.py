"""Models and measurements as users write them."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxdiff as jd

LINE = (-math.inf, math.inf)


class Reverting(jd.Diffusion):
    kappa: float = jd.parameter(lower=0)
    theta: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return self.kappa * (self.theta - x)

    def diffusion(self, x, t):
        return self.sigma


class Priced(Reverting):
    def risk_neutral_drift(self, x, t):
        return 0.4 * (self.theta + 0.03 - x)


class Seasonal(Reverting):
    def drift(self, x, t):
        return self.kappa * (self.theta + 0.03 * jnp.sin(2 * jnp.pi * t) - x)


class SeasonalPriced(Seasonal, Priced):
    """Its yields do not read the time, though its history does."""


class Heater(Reverting):
    """It is on for 32.5% of each unit of time."""

    def drift(self, x, t):
        return self.kappa * (self.theta * (t % 1 < 0.325) - x)


class Kinked(Reverting):
    """Above theta it reverts four times as fast."""

    def drift(self, x, t):
        return self.kappa * (self.theta - x - 3 * jnp.maximum(x - self.theta, 0))


class Neural(jd.Diffusion):
    """A network bends the pull towards 5%."""

    net: eqx.nn.MLP = jd.parameter()
    sigma: float = jd.parameter(lower=0)

    def drift(self, x, t):
        return 0.05 - x + 0.03 * jnp.vectorize(self.net)(50 * (x - 0.05))

    def diffusion(self, x, t):
        return self.sigma


class Spikes(jd.JumpDiffusion):
    def jump_intensity(self, x, t):
        return 1.5

    def jump_size(self, x, t):
        return dist.Normal(0.01, 0.015)


class Spiky(jd.Vasicek, Spikes):
    """Jumps that are mixed into a built-in model."""


class SeasonalSpiky(Seasonal, Spikes):
    def jump_intensity(self, x, t):
        return 1.5 + jnp.cos(2 * jnp.pi * t)


class SpikyPriced(Priced, Spikes):
    pass


class SpikyHeston(jd.Heston, Spikes):
    pass


class ShiftedCIR(jd.CIR):
    def discount_rate(self, x, t):
        return x - 0.02


class TwoFactor(jd.VectorDiffusion):
    kappa: float = jd.parameter(lower=0)
    theta: float = jd.parameter()
    sigma: float = jd.parameter(lower=0)
    states: ClassVar = {"rate": LINE, "target": LINE}

    def drift(self, x, t):
        return jnp.array([self.kappa * (x[1] - x[0]), 0.5 * (self.theta - x[1])])

    def diffusion(self, x, t):
        return self.sigma * jnp.array([[1.0, 0.0], [-0.3, 0.7]])

    def discount_rate(self, x, t):
        return x[0]


class SeasonalTwoFactor(TwoFactor):
    def drift(self, x, t):
        return super().drift(x, t) + 0.1 * jnp.array([jnp.cos(2 * jnp.pi * t), jnp.sin(5 * t)])


class RisingTwoFactor(TwoFactor):
    def discount_rate(self, x, t):
        return x[0] + 0.002 * t


class FlooredTwoFactor(TwoFactor):
    def discount_rate(self, x, t):
        return jnp.maximum(x[0], 0.045)


class Walks(jd.VectorDiffusion):
    sigma: float = jd.parameter(lower=0)
    states: ClassVar = {"first": LINE, "second": LINE}

    def drift(self, x, t):
        return jnp.array([0.1, -0.2])

    def diffusion(self, x, t):
        return self.sigma * jnp.array([[1.0, 0.0], [0.8, 1.5]])


class Drifting(jd.Measurement):
    """Two sensors, whose bias and gain change with time."""

    noise: float = jd.parameter(lower=0)

    def observe(self, process, x, t):
        return jnp.array([x + 0.01 * jnp.sin(3 * t), (1 + 0.1 * t) * x])


class Squared(jd.Measurement):
    noise: float = jd.parameter(lower=0)

    def observe(self, process, x, t):
        return 10 * x**2


class JumpingTwoFactor(TwoFactor, jd.JumpDiffusion):
    def jump_intensity(self, x, t):
        return 1.5

    def jump_size(self, x, t):
        return dist.MultivariateNormal(jnp.array([0.01, 0.0]), 1e-4 * jnp.array([[2, 1], [1, 1.0]]))


class Started(SeasonalTwoFactor):
    def initial_state(self):
        return jnp.array([0.02, 0.06])


class Cycle(jd.VectorDiffusion):
    """FitzHugh and Nagumo's neuron, with noise in its recovery alone."""

    speed: float = jd.parameter(lower=0)
    sigma: float = jd.parameter(lower=0)
    states: ClassVar = {"voltage": LINE, "recovery": LINE}

    def drift(self, x, t):
        return jnp.array([self.speed * (x[0] - x[0] ** 3 - x[1]), 1.5 * x[0] - x[1] + 0.8])

    def diffusion(self, x, t):
        return jnp.array([[0.0], [self.sigma]])

    def initial_state(self):
        return jnp.zeros(2)


class Proportional(jd.Measurement):
    noise: float = jd.parameter(lower=0)

    def law(self, process, x, t):
        return dist.Normal(x, self.noise * x)


class Arrivals(jd.Measurement):
    def law(self, process, x, t):
        return dist.Poisson(jnp.exp(30 * x + jnp.sin(t)))


class Voltage(jd.Measurement):
    noise: float = jd.parameter(lower=0)

    def observe(self, process, x, t):
        return x[0]


class Follows(Reverting):
    """It reverts to theta above a policy rate."""

    policy: float = jd.covariate()

    def drift(self, x, t):
        return self.kappa * (self.theta + self.policy - x)


class SpikyFollows(Follows, Spikes):
    """Stress makes its jumps more frequent, and so does the season."""

    stress: float = jd.covariate()

    def jump_intensity(self, x, t):
        return self.stress * (1.5 + jnp.cos(2 * jnp.pi * t))


class Pushed(Started):
    push: float = jd.covariate()

    def drift(self, x, t):
        return super().drift(x, t) + jnp.array([self.push, 0.0])


class Amplified(jd.Measurement):
    noise: float = jd.parameter(lower=0)
    gain: float = jd.covariate()

    def observe(self, process, x, t):
        return self.gain * x


class Exposed(jd.Measurement):
    exposure: float = jd.covariate()

    def law(self, process, x, t):
        return dist.Poisson(self.exposure * jnp.exp(30 * x))


Splines = jd.splines([0.02, 0.05, 0.09])


class Pushes(Spikes):
    """Fields with no default must come before the knots, which have one."""

    net: eqx.nn.MLP = jd.parameter()
    level: float = jd.parameter()
    push: float = jd.covariate()


class SpikySplines(Splines, Pushes):
    """The season, a covariate and a network all push it."""

    def drift(self, x, t):
        moved = self.level + self.push + 0.03 * jnp.sin(2 * jnp.pi * t)
        return super().drift(x, t) + moved + 0.03 * jnp.vectorize(self.net)(50 * (x - 0.05))


class PricedNeural(Neural):
    def risk_neutral_drift(self, x, t):
        return 0.4 * (0.08 - x)


class NeuralTwoFactor(TwoFactor):
    net: eqx.nn.MLP = jd.parameter()

    def drift(self, x, t):
        return super().drift(x, t) + jnp.array([0.03 * self.net(50 * (x[1] - 0.05)), 0.0])


class TwoSplines(Splines, jd.VectorDiffusion):
    states: ClassVar = {"rate": LINE, "target": LINE}
