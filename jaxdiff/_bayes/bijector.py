"""From the sampler's coordinates to the parameters."""

import equinox as eqx
import jax.numpy as jnp

from jaxdiff._numerics.interval import Interval
from jaxdiff._runtime.shapes import Scalar, Vector


class Bijector(eqx.Module):
    """Each parameter by itself, from the line onto its prior's support."""

    supports: tuple[Interval, ...] = eqx.field(static=True)

    def triangle(self, position: Vector) -> tuple[list[Scalar], list[Scalar]]:
        """The parameters, and the diagonal of their Jacobian, which must be triangular."""
        pairs = list(zip(self.supports, position, strict=True))
        return [each.constrain(u) for each, u in pairs], [each.stretch(u) for each, u in pairs]

    def __call__(self, position: Vector) -> tuple[Vector, Scalar]:
        """The parameters, and the logarithm of the Jacobian."""
        values, slopes = self.triangle(position)
        return jnp.stack(values), jnp.sum(jnp.log(jnp.stack(slopes)))

    def near(self, vector: Vector) -> Vector:
        """A position that is close to these parameters, and inside every prior's support."""
        pairs = zip(self.supports, vector, strict=True)
        return jnp.stack([each.unconstrain(each.sanitize(v)) for each, v in pairs])
