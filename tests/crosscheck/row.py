"""A row of the table: a model, what is seen of it, and when."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxdiff as jd

_ROUNDING = 1e-13  # by which a sum of steps may fall short of its date


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    name: str
    model: type
    values: Mapping[str, Any]
    start: Any  # a typical state, where the data and the bonds start
    observed: Any = None  # a measurement; several in a tuple are applied one on top of the other
    _: dataclasses.KW_ONLY
    switches: tuple[str, ...] = ()  # the values that differ by regime, beside values["rates"]
    steps: tuple[float, ...] = (0.25,)  # repeated up to the number of dates
    dates: int = 24
    t0: float = 0.0
    gaps: tuple[Any, ...] = ()  # indices into the table of (date, series)
    # For each name, the value from each time on. Changes after the last date are for forecasts.
    covariates: Mapping[str, Mapping[float, float]] = dataclasses.field(default_factory=dict)
    diffuse: tuple[int, ...] = ()  # the hidden or noisy states that have no stationary law
    initial: str | None = None
    particles: bool = False  # whether the reference is the particle filter or the dense Gaussian
    histories: bool = False  # or else particles of regimes and jumps, each with a normal law
    substeps: int = 16  # of an Euler path within a step: about 16 for each unit of speed * step
    slack: float = 0.0  # in the log-likelihood, for an approximation that the row must explain
    density: Any = None  # for `log_likelihood`, which unlike `fit` never refines the default
    free: str | None = None  # the one parameter that fits estimate; without it there are no fits
    bonds: tuple[float, ...] = ()  # maturities
    has_kernel_estimates: bool = False  # one state, seen exactly, with no jumps and free of time
    formulas: type | None = None  # the same equations, from `from_formulas`

    @property
    def measurements(self):
        return self.observed if isinstance(self.observed, tuple) else (self.observed,)

    @property
    def regimes(self):
        """The plain model of each regime."""
        values = {k: v for k, v in self.values.items() if k != "rates"}
        return [
            self.model(**values | {k: values[k][i] for k in self.switches})
            for i in range(len(self.values.get("rates", [0])))
        ]

    @property
    def model_class(self):
        if not self.switches:
            return self.model
        return jd.switching(self.model, *self.switches, regimes=len(self.values["rates"]))

    @property
    def process(self):
        return self.model_class(**self.values)

    @property
    def whole_model(self):
        seen = functools.partial(jd.StateSpace, initial=self.initial)
        return functools.reduce(seen, filter(None, self.measurements), self.process)

    @property
    def has_law(self):
        own = getattr(type(self.observed), "law", jd.Measurement.law)
        return own is not jd.Measurement.law or getattr(self.observed, "heavy_tails", False)

    @property
    def counts_first_date(self):
        has_own_law = self.has_law and not isinstance(self.observed, jd.Noisy)
        is_panel = isinstance(self.observed, jd.Yields)
        return has_own_law or is_panel or hasattr(self.model, "initial_state")

    @property
    def times(self):
        return self.t0 + np.append(0, np.cumsum(np.resize(self.steps, self.dates - 1)))

    @property
    def period(self):
        """Of an average, or None."""
        if isinstance(self.observed, jd.Averaged):
            return self.observed.period or min(self.steps)
        return None

    @property
    def places(self):
        """The states that the series show, or None if `observe` gives the series."""
        if isinstance(self.observed, jd.Only):
            return [list(self.model.states).index(name) for name in self.observed.states]
        if self.observed is None or type(self.observed) in (jd.Noisy, jd.Averaged):
            return list(range(np.size(self.start)))
        return None

    @property
    def covariate_series(self):
        """As `covariates=` takes them."""
        return {k: pd.Series(v).rename_axis("time") for k, v in self.covariates.items()} or None

    def covariates_at(self, t):
        """Before the first date they have that date's values."""
        t = max(t, self.t0) + _ROUNDING
        return {k: v[max(since for since in v if since <= t)] for k, v in self.covariates.items()}

    def holding(self, covariates):
        """The row whose model and measurement are built with these values as keywords."""
        if not covariates:
            return self
        fields = {each.name for each in dataclasses.fields(self.observed or jd.Measurement)}
        measured = {k: v for k, v in covariates.items() if k in fields}
        return dataclasses.replace(
            self.at(**{k: v for k, v in covariates.items() if k not in fields}),
            observed=dataclasses.replace(self.observed, **measured) if measured else self.observed,
            covariates={},
        )

    def at(self, **values):
        return dataclasses.replace(self, values={**self.values, **values})
