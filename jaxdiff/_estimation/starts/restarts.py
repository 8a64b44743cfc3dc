"""Starts for the other maxima of a panel's likelihood.

With a noise for each series, the states can follow a few series exactly, and each choice of those
may be a maximum of its own. A search of the likelihood takes seconds. So the choices are first
tried on a linearised panel: the loadings stay as fitted, and each date is a regression.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdiff._data.series import Panel
from jaxdiff._estimation.starts.subjects import may_be_mirrored, mirror_images
from jaxdiff._filters.kalman import filter as kalman
from jaxdiff._model import parameters
from jaxdiff._model.coordinates import Coordinates
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._model.observed import StateSpace, has_normal_errors, reader
from jaxdiff._model.population import is_population
from jaxdiff._model.system import lower
from jaxdiff._runtime.shapes import Data
from jaxdiff._runtime.tracing.compiled import compiled

_TRIES = 96
_LIKELIEST = 2
_ROUNDS = 40
_PATTERNS = 16  # of gaps: the commonest ones speak for the rest
_LEAST = 1e-6  # of the mean variance, which keeps the regressions regular
_IN_REACH = 1.0  # of log-likelihood a date, which the other parameters may still make up

Variances = Float[np.ndarray, "tries series"]


class LinearisedPanel(NamedTuple):
    """A fit's states, and what they leave of each series. A gap's error is NaN."""

    states: Float[np.ndarray, "dates states"]
    loadings: Float[np.ndarray, "series states"]
    errors: Float[np.ndarray, "dates series"]


def _settled(panel: LinearisedPanel, variances: Variances) -> tuple[Variances, np.ndarray]:
    """The variances that each try leads to, with their log-likelihoods but for a constant."""
    (count, size), unit = panel.loadings.shape, variances[0].mean()
    patterns, owners, dates = np.unique(
        ~np.isnan(panel.errors), axis=0, return_inverse=True, return_counts=True
    )
    kept = np.argsort(-dates * (patterns.sum(axis=1) > size))[:_PATTERNS]
    seen, dates = patterns[kept], dates[kept]
    errors = [np.nan_to_num(panel.errors[owners.ravel() == i]) for i in kept]
    products = np.stack([each.T @ each for each in errors])

    following = variances
    for _ in range(_ROUNDS):
        variances = np.maximum(following, _LEAST * unit)
        weighted = panel.loadings.T * (seen / variances[:, None])[..., None, :]
        information = weighted @ panel.loadings + 1e-9 / unit * np.eye(size)
        gains = np.linalg.solve(information, weighted)  # by (try, pattern, state, series)
        left = np.eye(count) - panel.loadings @ gains
        squares = np.einsum("tpij,tpij,pi->ti", left @ products, left, seen)
        freedom = np.einsum("tpii,pi,p->ti", left, seen, dates)
        following = squares / np.maximum(freedom, 1e-300)

    shifts = np.zeros((len(variances), *panel.states.shape))
    for place, (i, each) in enumerate(zip(kept, errors, strict=True)):
        shifts[:, owners.ravel() == i] = each @ gains[:, place].swapaxes(1, 2)
    moves = np.diff(panel.states + shifts, axis=1)
    deviance = (
        np.sum(squares / variances, axis=1)
        + np.log(variances) @ (dates @ seen)
        + np.linalg.slogdet(information)[1] @ dates
        + np.linalg.slogdet(moves.swapaxes(1, 2) @ moves)[1] * len(panel.states)
    )
    return variances, -deviance / 2


def other_noises(panel: LinearisedPanel, noises: np.ndarray) -> dict[frozenset[int], np.ndarray]:
    """The few that are worth a search, each under the series that it follows most closely."""
    count, size = panel.loadings.shape
    is_followed = np.random.default_rng(0).random((_TRIES, count)).argsort(axis=1) < size
    tries = np.vstack([noises**2, np.mean(noises**2) * np.where(is_followed, 1e-3, 1.0)])
    variances, merits = _settled(panel, tries)
    found: dict[frozenset[int], np.ndarray] = {}
    for i in np.argsort(-merits):
        if merits[i] > merits[0] - _IN_REACH * len(panel.states):
            found.setdefault(_followed(variances[i], size), np.sqrt(variances[i]))
    for own in noises, variances[0]:
        found.pop(_followed(own, size), None)
    likeliest = list(found.values())[:_LIKELIEST] + _shifted(noises, size)
    # A search could not leave a noise of zero, where its slope vanishes.
    return {_followed(each, size): np.maximum(each, np.median(each) / 10) for each in likeliest}


def _shifted(noises: np.ndarray, size: int) -> list[np.ndarray]:
    """Where many neighbours all but fit, as on a curve drawn by a formula, each takes the next's.

    The linearised panel misses these maxima, because the loadings move with them.
    """
    if np.sum(noises < noises.mean() / 20) <= 2 * size:
        return []
    padded = np.pad(noises, 1, mode="edge")
    return [padded[:-2], padded[2:]]


def _followed(noises: np.ndarray, size: int) -> frozenset[int]:
    return frozenset(np.argsort(noises)[:size].tolist())


@compiled
def _linearised(model: StateSpace, data: Panel) -> tuple[Array, Array, Array]:
    states, read = kalman.run(model, data).filtered.mean, reader(model.observed, model.process)
    loadings = jax.jacfwd(read)(data.weight @ states / data.weight.sum(), data.times[0])
    errors = data.values - jax.vmap(read)(states, data.times)
    return states, loadings, jnp.where(data.mask, errors, jnp.nan)


def may_have_other_maxima(coordinates: Coordinates) -> bool:
    if is_population(coordinates.template):
        return may_be_mirrored(coordinates.template)
    system = lower(coordinates.template)
    noises = set(system.noises)
    is_normal = has_normal_errors(system.observed) and not system.switches
    return (
        is_normal and noises <= set(coordinates.names) and len(noises) > len(system.state_names) + 1
    )


def restarts(coordinates: Coordinates, data: Data) -> dict[Hashable, Diffusion]:
    """A few starts, if a noise of zero shows that the choice of that series matters.

    Equal keys lead to the same maximum.
    """
    model: Any = coordinates.template
    if is_population(model):
        return mirror_images(coordinates, data)
    noises = np.asarray(model.observed.noise)
    if noises.all() or noises.shape != data.values.shape[1:]:
        return {}
    states, loadings, errors = map(np.asarray, _linearised(model, data))
    dates = np.count_nonzero(data.weight)  # the rest is padding
    panel = LinearisedPanel(states[:dates], loadings, errors[:dates])
    return {
        followed: parameters.replace(model, parameters.one_by_one(model, {"noise": sizes}))
        for followed, sizes in other_noises(panel, noises).items()
    }
