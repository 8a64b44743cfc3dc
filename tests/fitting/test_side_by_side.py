"""Several fits in one table."""

import io
import warnings

import numpy as np
import openpyxl
import pytest

import jaxdiff as jd

RATES = jd.example()[:"2007"]


def test_the_numbers_are_those_of_a_regression():
    fit, x = jd.fit(jd.Vasicek, RATES), RATES.to_numpy()
    slope, intercept = np.polyfit(x[:-1], x[1:], 1)
    llf = -195 / 2 * (np.log(2 * np.pi * np.var(x[1:] - slope * x[:-1])) + 1)
    result = jd.table([fit, fit])
    rows = ["kappa", "theta", "log-likelihood", "AIC", "BIC", "observations"]
    expected = [-4 * np.log(slope), intercept / (1 - slope), llf, 6 - 2 * llf]
    expected += [3 * np.log(195) - 2 * llf, 195]
    np.testing.assert_allclose(result.to_frame().loc[rows, "Vasicek 2"], expected, rtol=1e-5)
    assert result.to_frame().loc["kappa_se", "Vasicek"] == fit.bse["kappa"]
    assert "[a]" not in repr(result)


def test_what_cannot_be_compared_is_marked():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.FitWarning)
        fits = {"all": jd.fit(jd.Vasicek, RATES), "percent": jd.fit(jd.Vasicek, 100 * RATES)}
        fits["growth"] = jd.fit(jd.Vasicek, RATES + 1.03 ** np.arange(196))
        refused = jd.table(jd.compare([jd.Vasicek, jd.CIR], RATES - 0.03))
    result = jd.table(fits)
    assert result.to_frame().loc[["edge", "sample"]].values.tolist() == [[0, 0, 1], [1, 2, 3]]
    assert all(words in repr(result) for words in ("growth *", "[b]", "different letters"))
    assert refused.to_frame()["CIR"].isna().all()
    assert "CIR: There is no fit" in repr(refused)


def test_names_stay_text():
    fit = jd.fit(jd.Vasicek, RATES)
    result = jd.table({"=1+1": fit, r"<b>\x_&": fit})
    assert "&lt;b&gt;" in result._repr_html_()
    assert r"\textbackslash{}x\_\&" in result.as_latex()
    assert result.to_frame().to_csv().startswith(",'=1+1,")
    result.to_frame().to_excel(file := io.BytesIO())
    cells = [cell for row in openpyxl.load_workbook(file).active for cell in row]
    assert {cell.data_type for cell in cells if cell.value is not None} == {"s", "n"}


@pytest.mark.parametrize("fits", [[], [jd.Vasicek], "Vasicek", None])
def test_only_fits_make_a_table(fits):
    with pytest.raises(jd.ModelError, match="results of fit"):
        jd.table(fits)
