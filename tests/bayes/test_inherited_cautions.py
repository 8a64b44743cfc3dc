"""What is wrong with a fit is wrong with its posterior too."""

import numpy as np
import pytest

import jaxdiff as jd
from tests.support import MONTH


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdiff.FitWarning")
def test_a_posterior_warns_of_a_state_outside_its_range():
    rates = 0.02 + 0.03 * np.sin(np.arange(100) / 8)  # negative on a quarter of the dates
    settings = {"dt": MONTH, "observed": jd.Noisy(0.001), "density": jd.Kalman()}
    fixed = {"kappa": 0.5, "sigma": 0.3}
    with pytest.warns(jd.FitWarning, match="outside its range"):
        result = jd.sample(jd.CIR, rates, fixed=fixed, draws=8, chains=1, **settings)
    assert "outside its range" in " ".join(str(result).split())
