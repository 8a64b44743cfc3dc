"""Maximum likelihood fits, standard errors included."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxdiff as jd
from benchmarks import peers
from benchmarks.timing import Row, each, timed
from jaxdiff._catalogue.square_root import square_root_start
from jaxdiff._data.series import as_transitions


def _our_start(series: np.ndarray) -> np.ndarray:
    start = square_root_start(as_transitions(jd.Observations(series, peers.DT)))
    return np.array(list(start.values()))


def run() -> Iterator[Row | str]:
    paths = peers.cir_paths(512, 1000)
    fit_all = jax.jit(jax.vmap(lambda x: jd.estimate(jd.CIR, jd.Observations(x, peers.DT))))
    on_device = jax.device_put(paths)
    seconds, compiling = timed(lambda: fit_all(on_device))
    fits = fit_all(on_device)
    assert np.all(fits.status == jd.Status.converged)
    starts = [(series, _our_start(series)) for series in paths[:20]]
    ours = [leaf[0] for leaf in jax.tree.leaves(fits.model)]
    np.testing.assert_allclose(ours, peers.scipy_cir(*starts[0]), rtol=1e-3)

    work, pymle = "Exact CIR, 512 series of 1,000 steps, per fit", each(peers.pymle_cir, paths[:10])
    scipy = each(lambda pair: peers.scipy_cir(*pair), starts)
    yield Row(work, seconds / 512, "pymle", pymle, at_least=500, compiling=compiling)
    yield Row(work, seconds / 512, "SciPy", scipy, at_least=75)

    # The floor for any method that visits each observation once for each evaluation.
    bare = jax.jit(lambda model, x: jd.log_density(model, x[1:], x[:-1], peers.DT).sum())
    model, values = jd.CIR(*peers.TRUTH), on_device[:16].ravel()
    whole, one_pass = seconds / 512_000, timed(lambda: bare(model, values))[0] / values.size
    yield f"Per observation: a whole fit {whole * 1e9:.0f} ns, a bare pass {one_pass * 1e9:.0f} ns"

    def fit_ckls(series: np.ndarray) -> object:
        return jd.estimate(jd.CKLS, jd.Observations(series, peers.DT))

    compiling = timed(lambda: fit_ckls(paths[0]))[1]
    seconds, theirs = each(fit_ckls, paths[:10]), each(peers.pymle_ckls, paths[:10])
    yield Row("One CKLS fit at order 2", seconds, "pymle", theirs, at_least=50, compiling=compiling)

    def fit_cir(series: np.ndarray) -> object:
        return jd.fit(jd.CIR, series, dt=peers.DT).bse

    compiling = timed(lambda: fit_cir(paths[0]))[1]
    seconds = each(fit_cir, paths[:30])
    yield Row("A warm jd.fit of CIR", seconds, "pymle", pymle, at_least=20, compiling=compiling)
