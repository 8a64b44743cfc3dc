"""The studies whose checkpoints commit ab70326 wrote into `checkpoint-1-<name>`."""

import numpy as np

import jaxdiff as jd

_REGIMES = jd.switching(jd.Vasicek, "sigma")(2.0, 0.06, [0.01, 0.04], rates=[[0, 1], [1, 0]])
_PAIR = jd.vector_ou(2)([[2, -0.5], [0.3, 1.5]], [0.05, 0.01], [[0.02, 0], [-0.01, 0.01]])
STUDIES = {
    "noisy": {"truth": jd.Vasicek(2.0, 0.06, 0.02), "observed": jd.Noisy(0.004)},
    "switching": {"truth": _REGIMES},
    "vector": {"truth": _PAIR, "x0": np.array([0.05, 0.01])},
}


def study(name, folder, replications):
    settings = {"n": 300, "dt": 1 / 12, "chunk": 4, "checkpoint": folder} | STUDIES[name]
    return jd.study(methods={"MLE": jd.MLE()}, replications=replications, **settings).estimates
