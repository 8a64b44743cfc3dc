"""A name gives its maturity or none, and a maturity of 0 is the short rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff._catalogue.curves.maturities import from_names
from jaxdiff._report.equation import what_is_seen

KEY = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM.SR_"
CLEAR = {
    0: ["0d", "0M", "0Y"],
    0.125: ["BC_1_5MONTH", "1.5 Month"],
    0.25: ["DTB3", "TB3MS", "GS3M", "RIFLGFCM03_N.B", "FIRMMOIS3D", "EURIBOR3M", "13 wk", "3M0"],
    0.5: ["DTB6", "ZC050YR", "0,5Y", ".5Y", "1/2Y", "BC_6MONTH", "DGS6MO", "yield_6m"],
    1.5: ["1Y6M", "1 year 6 months", f"{KEY}1Y6M", "18M"],
    10: [
        f"10-year spot rate ({KEY}10Y)",
        "10 years (GB10Y)",
        "ZC1000YR",
        "DFII10",
        "ACMY10",
        "SVENPY10",
        "RIFLGFCY10_N.B",
        "FCMYGBAG10D",
        "10年",
        "US10Y",
        "Sheet 1!10Y",
    ],
}
UNCLEAR = [
    "T10Y2Y",
    "T10Y3M",
    "10Y-3M",
    "5Y5Y",
    "T10YIE",
    "BONDAG10D",
    "BONDAG10M",
    "1-3Y",
    "3 to 5 years",
    "1_5Y",
    "1 1/2Y",
    "3x6M",
    "10Y+",
    "AB025Y",
    "IRLTLT01",
    "SVEN1F04",
    "PC1",
    "2p5Y",
    "X.5Y",
    "BAMLC1A0C13Y",
    "Ten-year (1M average)",
    "1Y3M forward",
    "over 10 years",
    "Swap vs 6M",
    "1.000 days",
    "12",
    "y3",
]


def test_names_with_one_meaning():
    for years, names in CLEAR.items():
        assert {k: from_names([k])[0] for k in names} == dict.fromkeys(names, years)
    assert from_names(["M3", "Y1"]) == from_names(["BUND3M", "BUND1Y"]) == (0.25, 1)


@pytest.mark.parametrize(
    "names",
    [*([k] for k in UNCLEAR), ["y1", "y2", "y3"], ["y3", "y12", "y60"], ["101Y"], ["2020年"]],
)
def test_other_names_ask_for_maturities(names):
    with pytest.raises(jd.DataError, match="maturities="):
        from_names(names)


@pytest.mark.parametrize("kind", ["zero", "forward", "par"])
def test_a_maturity_of_zero_is_the_short_rate(kind):
    start = jd.Vasicek(0.5, 0.05, 0.02)
    seen = {len(years): jd.Yields(years, kind=kind).bound(start) for years in ([2], [2, 0])}

    def quotes(kappa, count):
        model = jd.Vasicek(kappa, 0.05, 0.02)
        return seen[count].observe(model, 0.03, 0.0)

    found, slopes = jax.jit(lambda k: (quotes(k, 2), jax.jacrev(quotes)(k, 2)))(0.5)
    np.testing.assert_allclose(found, [jax.jit(lambda k: quotes(k, 1))(0.5)[0], 0.03])
    assert np.isfinite(slopes[0])
    assert slopes[1] == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("is_floored", [False, True])
def test_the_short_rate_of_a_square_root_and_of_a_shadow_rate(is_floored):
    if is_floored:
        start, x, want = (
            jd.shadow_rate(jd.AFNS)(
                *map(jnp.array, ([0.2, 0.4, 1.2], [0.06, -0.02, 0.0], [0.006, 0.01, 0.02], 0.6))
            ),
            jnp.array([0.03, -0.031, 0.0]),
            0.0,
        )
    else:
        start, x, want = jd.CIR(0.5, 0.05, 0.02), jnp.asarray(0.03), 0.03
    seen = jd.Yields([0, 5]).bound(start)
    found, slopes = jax.jit(jax.value_and_grad(lambda m: seen.observe(m, x, 0.0)[0]))(
        jax.tree.map(jnp.asarray, start)
    )
    assert found == pytest.approx(want, abs=1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_the_years_are_printed():
    model = jd.StateSpace(jd.Vasicek(0.5, 0.05, 0.02), jd.Yields([0, 0.25, 10]))
    assert "at 0, 0.25, 10 years" in what_is_seen(model)
