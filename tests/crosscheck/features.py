"""The features whose every pair the table must cover, each read off a row's model and data."""

import dataclasses
import itertools

import numpy as np

import jaxdiff as jd
from tests.crosscheck import models


def _reads_time(row):
    row = row.holding(row.covariates_at(row.t0))
    process, x = row.regimes[0], np.asarray(row.start, float)
    names = "drift", "diffusion", "jump_intensity", "discount_rate", "risk_neutral_drift"
    methods = [getattr(process, name) for name in names if hasattr(process, name)]
    if _is_users(type(row.observed)) and not row.has_law:
        methods.append(lambda x, t: row.observed.observe(process, x, t))
    return any(np.any(method(x, 0.1) != method(x, 0.7)) for method in methods)


def _is_users(kind):
    return kind.__module__ == models.__name__


def _is_seen_by(row, kind):
    return any(isinstance(each, kind) for each in row.measurements)


FEATURES = {
    "jumps": lambda row: hasattr(row.model, "jump_intensity"),
    "regimes": lambda row: len(row.switches) > 0,
    "several states": lambda row: issubclass(row.model, jd.VectorDiffusion),
    "time": _reads_time,
    "noise": lambda row: any(hasattr(each, "noise") for each in row.measurements),
    "averages": lambda row: _is_seen_by(row, jd.Averaged),
    "yields": lambda row: _is_seen_by(row, jd.Yields),
    "a law": lambda row: any(
        dataclasses.replace(row, observed=v).has_law for v in row.measurements
    ),
    "a chosen start": lambda row: bool(row.initial) or hasattr(row.model, "initial_state"),
    "gaps": lambda row: len(row.gaps) > 0,
    "uneven steps": lambda row: np.ptp(np.diff(row.times)) > 1e-9,
    "a user's class": lambda row: _is_users(row.model),
    "covariates": lambda row: len(row.covariates) > 0,
    "splines": lambda row: issubclass(row.model, models.Splines),
    "a network": lambda row: "net" in row.values,
}


def pairs(names):
    return set(map(frozenset, itertools.combinations(names, 2)))


def pairs_in(rows):
    return set().union(*(pairs(k for k, has in FEATURES.items() if has(row)) for row in rows))
