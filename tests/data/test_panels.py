"""Curves as publishers and users lay them out."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff._catalogue.curves.maturities import from_names
from tests.data.test_layouts import table
from tests.data.test_read import read
from tests.support import data_file


def test_real_curves():
    for want in json.loads(data_file("curves/expected.json").read_text(encoding="utf-8")):
        reader = jd.read_table if "read_table" in want["call"] else jd.read
        got = pd.DataFrame(reader(data_file(f"curves/{want['file']}")))
        assert list(got.shape) == want["shape"]
        assert list(got.index[[0, -1]].strftime("%F")) == [want["first_date"], want["last_date"]]
        ends = np.array([want["first_values"], want["last_values"]], float)
        np.testing.assert_allclose(got.iloc[[0, -1]], ends, atol=1e-6)
        if want["file"].startswith("ecb"):
            assert list(from_names(list(got))) == want["maturities"]


@pytest.mark.parametrize("order", ["{0},{1},{2}", "{0},{2},{1}", "{2},{1},{0}"])
def test_a_key_that_is_a_number(order):
    rows = [(f"2020-0{i}-01", i + k / 100, k) for i in range(1, 5) for k in (0.25, 2, 10)]
    got = table("\n".join(order.format(*row) for row in [("date", "yield", "maturity"), *rows]))
    assert list(got) == ["0.25", "2", "10"]
    np.testing.assert_allclose(got["10"], [1.1, 2.1, 3.1, 4.1])


@pytest.mark.parametrize("gap", ["-999.99", "NA", "-99"])
def test_a_column_with_no_value_is_left_out(gap):
    got = table(f"date,1Y,2Y,3Y\n2020-01-01,1.5,-999.99,2.5\n2020-02-01,1.6,{gap},2.5\n")
    assert list(got) == ["1Y", "3Y"]


@pytest.mark.parametrize(
    "foot",
    [
        "Note: provisional\n42",
        "Note,\n,4.2",
        "\nSource: us\n\n7.5,",
        ",Dec is an estimate\n,4.2",
        ",4.2\nNote,",
        "Note,\n3.5,\n",
        ",,a note\n,,17",
    ],
)
def test_months_after_a_point_above_a_note_and_a_number(foot):
    body = "".join(f"2003.{month:02},{month}.5\n" for month in range(1, 13))
    got = read(f"Date,Rate\n{body}{foot}\n")
    assert got.to_dict() == {pd.Timestamp(2003, k, 1): k + 0.5 for k in range(1, 13)}


@pytest.mark.parametrize(
    "head", [",1,2,3,4,5,6,7,8,9,10,11,12", "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"]
)
def test_years_by_months(head):
    rows = [
        f"{2000 + i}{'.0' * i}," + ",".join(f"{12 * i + k}.5" for k in range(12)) for i in (1, 0)
    ]
    got = read("\n".join([head, *rows]))
    assert got.tolist() == [k + 0.5 for k in range(24)]
    assert list(got.index) == list(pd.date_range("2000", periods=24, freq="MS"))


def test_days_of_a_spreadsheet_need_no_label_but_a_calendar():
    days = pd.bdate_range("2020-01-01", periods=15)  # the first is day 43831
    text = "".join(f"{43831 + (day - days[0]).days},{day.day}.5\n" for day in days)
    assert list(table(text).index) == list(days)
    assert table("".join(f"{43831 + 3 * k},{k}.5\n" for k in range(15))).shape == (15, 2)
