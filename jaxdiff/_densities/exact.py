"""The transition law in closed form."""

from jaxtyping import PyTree

from jaxdiff._densities.density import Density
from jaxdiff._densities.shortcut import Shortcut
from jaxdiff._laws.transitions import Transitions
from jaxdiff._models.closed_forms import exact_law
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._models.structure import uses_time
from jaxdiff._shapes import Rows, Scalar, Steps, Tails


class _Sums(Shortcut):
    summary: PyTree

    def total(self, model: Diffusion, data: Transitions) -> Scalar:
        return exact_law(model, data.dt, data.t0[0]).total(self.summary)


class Exact(Density):
    """The model's own transition law, where it has one in closed form."""

    def log_density(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Rows:
        return exact_law(model, dt, t0).log_density(x, x0)

    def tails(self, model: Diffusion, x: Rows, x0: Rows, dt: Steps, t0: Steps) -> Tails:
        return exact_law(model, dt, t0).tails(x, x0)

    def _summarize(self, model: Diffusion, data: Transitions) -> Shortcut | None:
        if uses_time(model) or not data.regular:
            return None
        return _Sums(exact_law(model, data.dt, data.t0[0]).summarize(data))
