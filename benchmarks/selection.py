"""How often `select` finds each of six true models, and how often it adds a part to one."""

import collections
import os
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxdiff as jd

_RATE, _MONTH, _DAY = jd.Vasicek(0.8, 0.05, 0.012), 1 / 12, 1 / 252
_REGIMES = jd.switching(jd.Vasicek, "sigma")(0.8, 0.05, [0.007, 0.02], [[0, 0.5], [0.5, 0]])
# By the name that `select` gives it: the model, its steps, their length, and its start.
_TRUTHS = {
    "CIR": (jd.CIR(0.5, 0.05, 0.12), 480, _MONTH, None),
    "Vasicek (averaged)": (jd.StateSpace(_RATE, jd.Averaged()), 480, _MONTH, None),
    "Vasicek (noisy)": (jd.StateSpace(_RATE, jd.Noisy(0.003)), 480, _MONTH, None),
    "Vasicek (2 regimes)": (_REGIMES, 480, _MONTH, None),
    "Merton": (jd.Merton(0.08, 0.12, 25, -0.005, 0.02), 1000, _DAY, 100.0),
    "Heston": (jd.Heston(0.05, 4, 0.04, 0.5, -0.7), 1000, _DAY, [100.0, 0.04]),
}
_PARTS = {
    "averages": ["averaged"],
    "noise": ["noisy"],
    "regimes": ["regimes"],
    "a third regime": ["3 regimes"],
    "jumps": ["Jump", "Merton", "Bates"],
    "a hidden volatility": ["Heston", "Bates", "AndersenLund"],
}


def _parts(name: str) -> set[str]:
    return {part for part, words in _PARTS.items() if any(word in name for word in words)}


def run() -> Iterator[str]:
    count = int(os.environ.get("JAXDIFF_REPLICATIONS", 30))
    for name, (truth, steps, dt, x0) in _TRUTHS.items():
        paths = np.asarray(
            jd.simulate(truth, jax.random.key(0), n=steps, dt=dt, x0=x0, paths=count)
        )
        with warnings.catch_warnings(action="ignore", category=jd.FitWarning):
            searches = (jd.select(x if x.ndim == 1 else x[:, 0], dt=dt).path() for x in paths)
            found = [path.index[path["kept"]][-1] for path in searches]
        right = sum(_parts(each) == _parts(name) for each in found)
        added = sum(bool(_parts(each) - _parts(name)) for each in found)
        yield (
            f"{name}: of {count}, {found.count(name)} are the model, {right} have its parts, and "
            f"{added} have a part that it lacks. {dict(collections.Counter(found))}"
        )
