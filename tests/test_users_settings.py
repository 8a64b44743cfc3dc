"""The suite compiles without optimisation. Users do not, so check the main estimates as they do."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.reference import GMM_FITS, LIKELIHOOD_FITS
from tests.support import data_file, users_environment

SCRIPT = """
import json, sys, jaxdiff as jd
monthly, weekly = (jd.read(file, percent=True) for file in sys.argv[1:])
fits = [jd.fit(jd.CIR, monthly), jd.fit(jd.CKLS, monthly), jd.fit(jd.CIR, weekly, jd.GMM(), dt=1)]
pure = jd.estimate(jd.CIR, jd.Observations(monthly)).model
rows = [list(fit.params) for fit in fits] + [[pure.kappa, pure.theta, pure.sigma]]
print(json.dumps([list(map(float, row)) for row in rows]))
"""


@pytest.mark.slow
def test_the_main_estimates_under_the_default_compiler():
    files = [data_file(f"series/{name}.csv") for name in ("fedfunds_monthly", "tbill3m_weekly")]
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *files],
        env=users_environment(),
        capture_output=True,
        check=True,
    )
    cir, ckls = LIKELIHOOD_FITS[1][4:6], LIKELIHOOD_FITS[8][4:6]
    wanted = [(*cir, 5e-4), (*ckls, 5e-4), (*GMM_FITS[0][1:3], 0.02), (*cir, 5e-4)]
    for got, (estimates, errors, tolerance) in zip(json.loads(done.stdout), wanted, strict=True):
        assert np.abs((np.array(got) - estimates) / errors).max() < tolerance
