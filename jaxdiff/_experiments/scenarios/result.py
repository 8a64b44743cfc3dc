"""A scenario set. Its paths are drawn in chunks, and held only if their tables are asked for."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdiff._data.inputs import as_numbers
from jaxdiff._experiments.scenarios import files, martingale
from jaxdiff._experiments.scenarios.martingale import MartingaleTest
from jaxdiff._pricing.scenario_bonds import Bonds
from jaxdiff._pricing.scenario_paths import Generator, Paths, draw_pairs
from jaxdiff._report.page import Figure, write_page
from jaxdiff._report.summary import Summary, without
from jaxdiff._runtime.errors import DataError, ModelError
from jaxdiff._runtime.progress import progress_bar

CHUNK = 2**18  # dates times paths, of what is drawn at once
_MOST_HELD = 400_000_000  # values
_SAMPLE = 2000  # the paths behind percentiles
_LEAST_PATHS = 20  # for a martingale test
_ENOUGH_JUMPS = 200  # in all paths, for a mean to be near normal


class Plan(NamedTuple):
    generator: Generator
    dates: np.ndarray
    maturities: np.ndarray  # the first is 0
    bonds: Bonds
    shifts: np.ndarray  # what a curve adds to the bonds' log prices today
    is_exact: bool
    intensity: float  # of jumps, today
    facts: dict[str, str]
    notes: list[str]

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self.dates.round(10), name="time")

    def names(self, prefix: str) -> list[str]:
        return [f"{prefix}_{years:.10g}" for years in self.maturities[1:]]

    def log_bonds(self, place: int, paths: Paths, scale: float = 1.0) -> np.ndarray:
        return self.bonds.later(
            place, paths.states, self.shifts[:, place] - self.shifts[:, 0], scale
        )

    def yields(self, place: int, paths: Paths) -> np.ndarray:
        return self.log_bonds(place, paths, -1 / self.maturities[place])

    def series(self, paths: Paths) -> Iterator[tuple[str, np.ndarray]]:
        yield "short_rate", paths.short_rate
        yield "deflator", np.exp(paths.log_deflator)
        if paths.log_equity is not None:
            yield "equity", np.exp(paths.log_equity)
        for place, name in enumerate(self.names("yield"), 1):
            yield name, self.yields(place, paths)

    def log_ratios(self, paths: Paths) -> Iterator[np.ndarray]:
        """Of each asset's deflated price to its price today."""
        today = self.bonds.log_prices[0] + self.shifts
        yield paths.log_deflator - today[:, :1]
        for place in range(1, self.maturities.size):
            yield paths.log_deflator + self.log_bonds(place, paths) - today[:, place, None]
        if paths.log_equity is not None:
            yield paths.log_deflator + paths.log_equity

    def chunks(self, count: int, label: str) -> Iterator[tuple[slice, Paths]]:
        """Of the first `count` paths, each with its place among them."""
        size = CHUNK // (2 * self.dates.size * math.ceil(self.maturities.size / 16))
        # Powers of two, so that few programs are compiled.
        pairs = 2 ** min(max(size, 1).bit_length() - 1, max(count - 1, 127).bit_length() - 1)
        firsts = range(0, count, 2 * pairs)
        numbers = (first // 2 + np.arange(pairs) for first in firsts)
        with progress_bar(label, count) as advance:
            drawn = draw_pairs.each((self.generator,), numbers, len(firsts))
            for first, chunk in zip(firsts, drawn, strict=True):
                kept = min(2 * pairs, count - first)
                chunk = jax.tree.map(lambda v, kept=kept: v[..., :kept], chunk)
                # What is not finite stays so, in these sums over time.
                if not all(np.isfinite(v[..., -1, :]).all() for v in jax.tree.leaves(chunk)):
                    raise ModelError(
                        f"Some paths of {self.facts['Model']} are not finite. It explodes, jumps "
                        "too often, or has no deflator under this measure. Use a shorter horizon, "
                        "the risk-neutral measure or another model."
                    )
                yield slice(first, first + kept), chunk
                advance(kept)

    def whole(self, count: int) -> Paths:
        if count > (most := _MOST_HELD // (self.dates.size * (self.generator.x0.size + 3))):
            raise ModelError(
                f"At most {most:,} such paths are held in memory, not {count:,}. Send them to a "
                "file with write(path); martingale_test() needs no memory either."
            )
        found = None
        for place, chunk in self.chunks(count, "drawing scenarios"):
            found = found or jax.tree.map(lambda v: np.empty((*v.shape[:-1], count)), chunk)
            for target, values in zip(jax.tree.leaves(found), jax.tree.leaves(chunk), strict=True):
                target[..., place] = values
        assert found
        return found

    def pieces(self, count: int) -> Iterator[files.Columns]:
        """Of the long table, by path and then by date."""
        for place, chunk in self.chunks(count, "writing scenarios"):
            numbers = np.arange(place.start, place.stop, dtype=np.int32)
            keys = {
                "path": numbers.repeat(self.dates.size),
                "time": np.tile(self.labels, numbers.size),
            }
            yield keys | {name: values.T.ravel() for name, values in self.series(chunk)}


class _Yields(Mapping[float, pd.DataFrame]):
    """Each table is made on its first use."""

    def __init__(self, maturities: list[float], table: Callable[[int], pd.DataFrame]) -> None:
        self._maturities, self._table = maturities, functools.cache(table)

    def __getitem__(self, maturity: float) -> pd.DataFrame:
        if maturity not in self._maturities:
            raise KeyError(
                f"The maturities are {self._maturities}. Add {maturity!r} to maturities=."
            )
        return self._table(self._maturities.index(maturity) + 1)

    def __contains__(self, maturity: object) -> bool:
        return maturity in self._maturities

    def __iter__(self) -> Iterator[float]:
        return iter(self._maturities)

    def __len__(self) -> int:
        return len(self._maturities)

    def __repr__(self) -> str:
        return f"<Yields by date and path, at the maturities {self._maturities}>"


def _fan(dates: pd.Index, values: np.ndarray, name: str, ax: Any) -> None:
    bands = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    for i in 0, 1:
        ax.fill_between(dates, bands[i], bands[-1 - i], color="C0", alpha=0.2, linewidth=0)
    ax.plot(dates, values[:, :6:2], color="0.4", linewidth=0.5)
    ax.plot(dates, bands[2], color="C0")
    ax.set(xlabel="years", ylabel=name, yscale="log" if name == "equity" else "linear")


def _ratio(test: MartingaleTest, name: str, ax: Any) -> None:
    band = 2 * test.errors[name]
    ax.fill_between(band.index, 1 - band, 1 + band, color="0.85", linewidth=0)
    ax.plot(test.ratios[name], color="C0")
    ax.set(xlabel="years", ylabel=name)


def _table(index: pd.Index, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, index, pd.RangeIndex(values.shape[1], name="path"), copy=False)


class Scenarios:
    """The result of `scenarios`. Each table has the years from 0 in rows, and the paths in columns.

    Example:
        >>> found = jd.scenarios(jd.Vasicek(0.5, 0.05, 0.02), 0.03, horizon=5, maturities=[10])
        >>> found.short_rate.shape, list(found.yields)
        ((61, 1000), [10.0])
    """

    def __init__(self, plan: Plan, paths: int) -> None:
        self._plan, self._count = plan, paths
        # Not a method, so that the yields' tables need no cycle that would keep the paths alive.
        self._paths = functools.cache(functools.partial(plan.whole, paths))

    def __repr__(self) -> str:
        model, measure = (self._plan.facts[name] for name in ("Model", "Measure"))
        return (
            f"<{self._count:,} {measure} scenarios of {model} over {self._plan.dates[-1]:g} years>"
        )

    @functools.cached_property
    def short_rate(self) -> pd.DataFrame:
        """The instantaneous rate, as a decimal."""
        return _table(self._plan.labels, self._paths().short_rate)

    @functools.cached_property
    def deflator(self) -> pd.DataFrame:
        """The discount factor along each path; if physical, times the risk-neutral density."""
        return _table(self._plan.labels, np.exp(self._paths().log_deflator))

    @functools.cached_property
    def equity(self) -> pd.DataFrame | None:
        """The index of total returns, from 1; None unless `equity` was given."""
        if self._plan.generator.equity is None:
            return None
        return _table(self._plan.labels, np.exp(self._paths().log_equity))

    @functools.cached_property
    def yields(self) -> Mapping[float, pd.DataFrame]:
        """By maturity, the continuously compounded zero rate."""
        plan, paths = self._plan, self._paths
        maturities = plan.maturities[1:].tolist()
        return _Yields(maturities, lambda place: _table(plan.labels, plan.yields(place, paths())))

    def _test(self, log_deflator: np.ndarray | None) -> MartingaleTest:
        plan, count = self._plan, self._count
        if count < _LEAST_PATHS:
            raise ModelError(
                f"The martingale test needs at least {_LEAST_PATHS} paths, not {count}."
            )

        def sums(place: slice, chunk: Paths) -> np.ndarray:
            if log_deflator is not None:
                chunk = chunk._replace(log_deflator=log_deflator[:, place])
            return np.dstack([martingale.sums_of(each) for each in plan.log_ratios(chunk)])

        names, has_equity = ["deflator", *plan.names("bond")], plan.generator.equity is not None
        years = plan.dates[:, None] + np.append(plan.maturities, [0.0] * has_equity)
        # Rounding; or for substeps and grids, a tenth of a basis point of yield.
        allowed = 1e-9 + years * (1e-9 if plan.is_exact else 1e-5)
        return martingale.martingale_test(
            (sums(*each) for each in plan.chunks(count, "testing scenarios")),
            count // 2,
            pd.DataFrame(allowed, plan.labels, names + ["equity"] * has_equity),
            _ENOUGH_JUMPS / (plan.intensity * count) if plan.intensity else 0.0,
        )

    @functools.cached_property
    def _own_test(self) -> MartingaleTest:
        return self._test(None)

    def martingale_test(self, deflator: Any = None) -> MartingaleTest:
        """Test that the deflated bonds and equity keep their prices of today, at every date.

        Args:
            deflator: Another one to test, in the shape of this set's.

        Returns:
            The `ratios` to today's prices by date, their `errors`, and whether it has `passed`.

        Example:
            >>> found = jd.scenarios(jd.Vasicek(0.5, 0.05, 0.02), 0.03, horizon=5, maturities=[10])
            >>> found.martingale_test().passed, found.martingale_test(found.deflator**1.1).passed
            (True, False)
        """
        # The table that the user holds may have been changed.
        if (deflator := vars(self).get("deflator") if deflator is None else deflator) is None:
            return self._own_test
        values, shape = as_numbers(deflator, "deflator"), (self._plan.dates.size, self._count)
        if values.shape != shape or not np.all((values >= 0) & (values < np.inf)):
            raise DataError(f"The deflator must be finite and not negative, in the shape {shape}.")
        return self._test(np.log(values.clip(1e-300)))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Stream all paths to a file, which appears only once it is whole.

        It has a row for each `path` and `time`, and then the columns `short_rate`, `deflator`, any
        `equity`, and one such as `yield_10` for each maturity.

        Args:
            path: The file to write. It ends in `.csv`, or in `.parquet`, which needs pyarrow.

        Example:
            >>> jd.scenarios(jd.Vasicek(0.5, 0.05, 0.02), 0.03, horizon=5).write("scenarios.csv")
        """
        files.write_table(path, self._plan.pieces(self._count))

    def _sample(self) -> dict[str, np.ndarray]:
        """The first paths of all but the yields, and of the longest one."""
        plan = self._plan
        paths = plan.whole(min(self._count, _SAMPLE, 5_000_000 // plan.dates.size))
        hidden = plan.names("yield")[:-1]
        return {name: values for name, values in plan.series(paths) if name not in hidden}

    def _summary(self, sample: dict[str, np.ndarray]) -> Summary:
        plan, dates = self._plan, martingale.some_dates(self._plan.labels)
        rows, levels = plan.labels.get_indexer(dates), {"5%": 0.05, "50%": 0.5, "95%": 0.95}
        columns = {
            f"{name} {label}": np.quantile(values[rows], level, axis=1)
            for name, values in sample.items()
            for label, level in levels.items()
        }
        table = pd.DataFrame(columns, [f"year {v:.4g}" for v in dates]).T
        size = (
            f"{self._count:,} paths of {plan.dates.size - 1:,} steps over {plan.dates[-1]:g} years"
        )
        facts, notes = plan.facts | {"Size": size}, list(plan.notes)
        if (count := sample["deflator"].shape[1]) < self._count:
            notes.append(f"The percentiles are those of the first {count:,} paths.")
        if self._count >= _LEAST_PATHS:
            facts["Verdict"] = f"Martingale test. {self.martingale_test().verdict}"
        return Summary("Scenarios", facts, [table], notes, [table.map("{:.4f}".format)])

    def summary(self) -> Summary:
        """What was drawn, its percentiles at a few dates, and the martingale test's verdict.

        Returns:
            A `Summary`, to print or to show in a notebook.

        Example:
            >>> found = jd.scenarios(jd.Vasicek(0.5, 0.05, 0.02), 0.03, horizon=5)
            >>> found.summary().facts["Size"]
            '1,000 paths of 60 steps over 5 years'
        """
        return self._summary(self._sample())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the martingale test, percentiles and figures.

        Args:
            path: The file to write.

        Example:
            >>> jd.scenarios(jd.Vasicek(0.5, 0.05, 0.02), 0.03, horizon=5).report("scenarios.html")
        """
        test, sample = self.martingale_test(), self._sample()
        tested = martingale.summarize(test)
        figures = [
            Figure(
                f"{name}: the median, the middle 50% and 90%, and three paths.",
                functools.partial(_fan, self._plan.labels, values, name),
            )
            for name, values in sample.items()
        ]
        figures += [
            Figure(
                f"{name}: the mean deflated price over today's, and two errors around 1.",
                functools.partial(_ratio, test, str(name)),
            )
            for name in (tested.printed or [])[0]
        ]
        before, after = (without(each, "Verdict") for each in (self._summary(sample), tested))
        write_page(path, "Scenarios", test.verdict, [before], figures, [after])


def csv_text(found: Scenarios) -> Iterator[str]:
    return files.csv_text(found._plan.pieces(found._count))


def description(found: Scenarios) -> Summary:
    """The martingale test, below what was drawn."""
    if found._count < _LEAST_PATHS:
        note = f"The martingale test needs at least {_LEAST_PATHS} paths."
        return Summary("Scenarios", found._plan.facts, [], [note])
    test, plan = martingale.summarize(found.martingale_test()), found._plan
    return Summary(test.title, plan.facts | test.facts, test.tables, plan.notes, test.printed)
