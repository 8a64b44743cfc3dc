"""E[exp(uJ)] for complex u, from a NumPyro distribution. It is NaN where the integral diverges."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._model.diffusion import explained, with_slope
from jaxdiff._model.jump_sizes import components, without_wrappers
from jaxdiff._model.jumps import JumpDiffusion, has_vector_jumps, jumping_places, own_method
from jaxdiff._numerics import complex
from jaxdiff._runtime.shapes import Complexes, Floats, Scalar, State

Transform = Callable[[Complexes], Complexes]


class UnknownTransformError(Exception):
    pass


def _pole(v: Complexes) -> Complexes:
    """1/(1 − v), the transform of the standard exponential law."""
    return jnp.where(v.real < 1, complex.inverse(1 - v), jnp.nan)


def _around_pole(v: Complexes) -> Complexes:
    """Its analytic continuation, for a contour that leaves the strip away from the real axis."""
    return jnp.where((v.real < 1) | (v.imag != 0), complex.inverse(1 - v), jnp.nan)


def _uniform(v: Complexes) -> Complexes:
    tiny = v.real**2 + v.imag**2 < 1e-8
    safe = jnp.where(tiny, 1.0, v)
    return jnp.where(tiny, 1 + v / 2 + v * v / 6, complex.expm1(safe) * complex.inverse(safe))


def _standardised(law: Any, pole: Transform) -> tuple[Any, Any, Transform]:
    """The law as a location plus a scale times a variable with this transform."""
    from numpyro import distributions as d

    match law:
        case d.Normal():
            return law.loc, law.scale, lambda v: complex.exp(v * v / 2)
        case d.Exponential():
            return 0.0, 1 / law.rate, pole
        case d.Gamma():
            return (
                0.0,
                1 / law.rate,
                lambda v: complex.exp(law.concentration * complex.log(pole(v))),
            )
        case d.Uniform():
            return law.low, law.high - law.low, _uniform
        case d.Laplace():
            return law.loc, law.scale, lambda v: pole(v) * pole(-v)
        case d.AsymmetricLaplace():
            skew = law.asymmetry
            return law.loc, law.scale, lambda v: pole(v / skew) * pole(-v * skew)
        case d.Delta():
            return law.v, 0.0, jnp.ones_like
    raise UnknownTransformError(type(law).__name__)


def _of_image(law: Any, image: Callable[[Floats], Floats], pole: Transform) -> Transform:
    """Of image(Z) where Z has this law. It holds if that is affine in each standard variable."""
    from numpyro import distributions as d

    if parts := components(law):
        each = [(share, _of_image(part, image, pole)) for share, part in parts]
        return lambda u: sum((share * part(u) for share, part in each), jnp.zeros_like(u))
    if isinstance(law, d.TransformedDistribution):
        return _of_image(
            law.base_dist,
            lambda z: image(jnp.asarray(d.transforms.ComposeTransform(law.transforms)(z))),
            pole,
        )
    if law.has_enumerate_support:
        points = law.enumerate_support()
        sizes, masses = image(points.astype(float)), jnp.exp(law.log_prob(points))
        return lambda u: complex.exp(jnp.tensordot(u, sizes, 0)) @ masses
    location, scale, standard = _standardised(law, pole)
    shift, slope = with_slope(image, jnp.asarray(location, float))
    return lambda u: complex.exp(u * shift) * standard(u * (slope * scale))


def _within_its_strip(formula: Transform) -> Transform:
    """A formula goes on past a pole, where the transform has ceased to exist and to be convex."""
    s = np.outer([-1, 1], np.geomspace(1e-4, 1e9, 2000))
    values = jax.lax.stop_gradient(formula(jnp.asarray(s, jnp.complex128)))
    logs = jnp.log(jnp.where(jnp.abs(values.imag) < 1e-9 * values.real, values.real, jnp.nan))
    slopes = jnp.diff(logs) / np.diff(np.abs(s))
    is_convex = (
        jnp.diff(slopes) > -1e-3 * jnp.abs(slopes[:, 1:]) - 1e-14 / np.diff(np.abs(s))[:, 1:]
    )
    low, high = jnp.max(jnp.where(jnp.cumprod(is_convex, axis=1), np.abs(s[:, :-2]), 0), axis=1)
    return lambda u: jnp.where((u.real > -low) & (u.real < high), formula(u), jnp.nan)


def jump_transform(
    model: JumpDiffusion, x: Scalar, *, of_log: bool, continued: bool = False
) -> Transform:
    """Of a jump from x: of what it adds to the state, or to its logarithm."""
    if own := own_method(model, "jump_transform"):
        return _within_its_strip(own)
    with explained(model, "jump_size", "a NumPyro distribution of one number"):
        law = model.jump_size(x, jnp.zeros(()))
    return _of_image(law, _image(x, of_log), _around_pole if continued else _pole)


def _image(x: Scalar, of_log: bool) -> Callable[[Floats], Floats]:
    return (lambda size: jnp.log1p(size / x)) if of_log else (lambda size: size)


def _of_normal_vector(law: Any, image: Callable[[Floats], Floats]) -> Transform:
    from numpyro import distributions as d

    if isinstance(law := without_wrappers(law), d.TransformedDistribution):
        inner = d.transforms.ComposeTransform(law.transforms)
        return _of_normal_vector(law.base_dist, lambda z: image(jnp.asarray(inner(z))))
    if not isinstance(law, d.MultivariateNormal | d.Normal):
        raise UnknownTransformError(type(law).__name__)
    mean = jnp.asarray(law.mean, float)
    root = jnp.diag(jnp.sqrt(law.variance)) if isinstance(law, d.Normal) else law.scale_tril
    shift, root = image(mean), jax.jacfwd(image)(mean) @ root
    return lambda u: complex.exp(u @ shift + jnp.sum((u @ root) * (u @ root)) / 2)


def joint_transform(model: Any, x: State, logs: tuple[bool, ...]) -> Transform:
    """Of a jump of any number of states, continued, for one u with an entry for each state."""
    if not has_vector_jumps(model):
        single = jump_transform(model, x[0], of_log=logs[0], continued=True)
        return lambda u: single(u[0])
    places, law = jumping_places(model), model.jump_size(x, jnp.zeros(()))
    images = [_image(x[i], logs[i]) for i in places]
    if not isinstance(law, list | tuple) and law.shape():
        whole = _of_normal_vector(law, lambda v: jnp.stack([f(v[i]) for i, f in enumerate(images)]))
        return lambda u: whole(u[np.array(places)])
    laws = law if isinstance(law, list | tuple) else [law]
    parts = [_of_image(*pair, _around_pole) for pair in zip(laws, images, strict=True)]
    return lambda u: functools.reduce(
        jnp.multiply, (part(u[i]) for i, part in zip(places, parts, strict=True))
    )
