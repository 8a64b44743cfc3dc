"""Tables that end, long and wide layouts, names, and other kinds of file."""

import contextlib
import datetime
import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from jaxdiff._data.dataset import dataset
from tests.data.test_read import PIECES, read
from tests.support import data_file

WANT = dict(zip(pd.date_range("2020", periods=3, freq="MS"), [1.5, -2, 2.5], strict=True))
BODY = "2020-01-01,1.5\n2020-02-01,-2\n2020-03-01,2.5\n"
DIGITS = "202001,1.5\n202002,-2\n202003,2.5\n"


def table(content, **options):
    return jd.read_table(io.BytesIO(content.encode()), **options)


def test_more_files_as_publishers_deliver_them():
    for want in json.loads(data_file("layouts/expected.json").read_text(encoding="utf-8")):
        path = data_file(f"layouts/{want['file']}")
        got = jd.read(path, column=want["column"])
        assert (got.size, got.sum()) == (want["count"], pytest.approx(want["sum"]))
        assert list(got.index[[0, -1]].strftime("%F")) == [want["first_date"], want["last_date"]]
        assert got.index.tz is None
        frame = jd.read_table(path, percent=True)
        assert any(np.isclose(frame.sum(), want["sum"] / 100) & (frame.count() == want["count"]))


@pytest.mark.parametrize(
    ("content", "left_out"),
    [
        (f",x\n{DIGITS}\nAnnual\n,x\n2019,7.5\n2020,8.5\n", "rows 6 to 9"),
        (f",x\n{DIGITS}\n2019,7.5\n2020,8.5\n", "rows 6 to 7"),
        (f"date,x\n{BODY}date,x\n2020-01-01,7.5\n2020-02-01,8.5\n", "rows 5 to 7"),
        (f"date,x\n{BODY}\nForecasts\n2020-04-01,7.5\n2020-05-01,8.5\n", "rows 6 to 8"),
        (f"date,x\n{BODY}date,y\n2020-04-01,7.5\n2020-05-01,8.5\n", "rows 5 to 7"),
        (f"date,x\n{BODY}\nNotes\n2020-02-01,revised\n2020-03-01,provisional\n", "rows 6 to 8"),
        (f",x\n{DIGITS}3\n", "row 5"),
        (f"3\n,x\n{DIGITS}\n2020,\n", "row 1; row 7"),
        (f"date,x\n16:00,9.5\n{BODY}", "row 2"),
        (f"date,x\n{BODY[:15]}A break in the series\n{BODY[15:]}", "row 3"),
    ],
)
def test_a_table_ends_where_it_ends(content, left_out):
    got = read(content)
    assert (got.to_dict(), got.name) == (WANT, "x")
    assert f"Left out of the file: {left_out}" in dataset(got).describe()


def test_a_column_of_a_later_table_can_be_named():
    assert read(f"year,y\n2018,1\n2019,2\n\nMonths\ndate,x\n{BODY}", column="x").to_dict() == WANT


@pytest.mark.parametrize(
    "content",
    [
        f",x\n{DIGITS}202013,1\n202005,2\n",
        f",x\n{DIGITS}2020,1\n2021,2\n",
        f",x\n{DIGITS}n/k,1\n202005,2\n",
        ",x\n2020 spring,1\n2020 autumn,2\n2021 spring,3\n",
    ],
)
def test_a_column_that_is_mostly_dates_is_never_dropped(content):
    with pytest.raises(jd.DataError, match=r"mostly dates.*row \d"):
        read(content, column="x")


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("unit,geo\\time\t2020M03 \t2020M02 \t2020M01 \t2019M12\nPC,AT\t2.5 p\t-2 \t1.5 be\t: c\n"
         "PC,BE\t1 \t2 \t3 \t4\n", "AT"),
        ("Name,Code,2020-01,2020-02,2020-03\nA b,AB,1.5,-2,2.5\nC,CD,1,2,\n\nSource: us\n", "ab"),
        ("a,b,2020-01,2020-02,2020-03\nA,a,1,2,3\n\nB,b,,,\nC,c,1.5,-2,2.5\n", "C"),
        ("d,k,x\n" + BODY.replace(",", ",B,") + BODY.replace(",", ",a,").replace("a", "A", 1), "a"),
        ("2020-01-01,2020-02-01,2020-03-01\n1.5,-2,2.5\n", None),
        ("geo,TIME_PERIOD,tenor,value,flag\n" + "".join(
            f"{geo},{d:%Y%m},{tenor},{v if (geo, tenor) == ('AT', 10) else d.month + 0.1},\n"
            for geo in ("AT", "BE") for tenor in (2, 10) for d, v in WANT.items()), "10, AT"),
        ("series,date,x\nB,2019-01-01,7\nB,2019-02-01,8\n" + BODY.replace("2020", "A,2020"), "A"),
        (f"x\n{BODY}", "x"),
        (f"1 Year\n{DIGITS}", "1 year"),
        ("date,1,10.0\n" + BODY.replace(",", ",7,"), 10),
        ("Price,Open,Close,Close\nTicker,A,A,B\nDate,,,\n"
         "2020-01-01,1,1.5,3\n2020-02-01,2,-2,4\n2020-03-01,3,2.5,5\n", "Close,A"),
        ("period,x\n2020-01-01/2020-01-31,1.5*\n2020-02-01 to 2020-02-29,-2 (p)\n"
         "2020-03-01 - 2020-03-31,2.5 e\n2020-04-01/P1M,:\n", None),
        ("MTU;x\n" + "".join(f"{d:%d.%m.%Y} 00:00 - {d:%d.%m.%Y} 01:00;{v}\n"
                             for d, v in WANT.items()), None),
        ("".join(f"{d.value // 10**6},{v}\n" for d, v in WANT.items()), None),
    ],
    ids=range(14),
)  # fmt: skip
def test_other_layouts(content, column):
    assert read(content, column=column).to_dict() == WANT


@given(
    layout=st.sampled_from(["long", "stacked", "wide", "packed", "columns"]),
    rule=st.sampled_from([("YS", "%Y"), ("MS", "%Y-%m"), ("MS", "%YM%m"), ("B", "%d/%m/%Y")]),
    delimiter=st.sampled_from(",;\t"),
    missing=st.sampled_from([":", "", "NA", ".."]),
    flag=st.sampled_from(["", " p", "*"]),
    order=st.sampled_from([1, -1]),
    footer=st.sampled_from(["", "\nSource: a bank\n", "\nTotals\nitem,sum\n1,5\n2,6\n"]),
    packing=st.sampled_from([bytes, gzip.compress]),
    seed=st.integers(0, 1000),
)
def test_any_layout_reads_back(
    layout, rule, delimiter, missing, flag, order, footer, packing, seed
):
    random, dates = np.random.default_rng(seed), pd.date_range("1990", periods=30, freq=rule[0])
    keys = pd.MultiIndex.from_product([["AT", "New Zealand"], ["3M", "10Y"]], names=["geo", "term"])
    want = pd.DataFrame(random.normal(2, 2, (30, 4)).round(2), dates, keys)
    want = want.mask(random.random(want.shape) < 0.1)
    cells = want.map(lambda v: missing if np.isnan(v) else f"{v}{flag * (v > 3)}")[::order]
    cells.index = pd.Index(cells.index.strftime(rule[1]), name="date")
    long = pd.concat({key: cells[key] for key in keys}, names=keys.names).rename("value")
    written = {
        "long": long.reorder_levels([2, 0, 1]).loc[cells.index],
        "stacked": long,
        "wide": cells.T,
        "packed": cells.T.set_axis(pd.Index(map(",".join, keys), name="geo,term\\time")),
        "columns": cells,
    }[layout]
    content = packing((written.to_csv(sep=delimiter) + footer.replace(",", delimiter)).encode())
    got = read(content, column="10y,New Zealand")
    assert got.to_dict() == want["New Zealand", "10Y"].dropna().to_dict()
    whole = jd.read_table(io.BytesIO(content))
    assert sorted(whole.sum().round(6)) == sorted(want.sum().round(6))


@settings(max_examples=600)
@given(
    st.lists(
        st.lists(
            st.sampled_from([*PIECES[:18], "", ":", "A", "2000", "2001", "1 p", "t"]), max_size=5
        ),
        max_size=9,
    ).map(lambda rows: "\n".join(map(",".join, rows)).encode())
    | st.builds(
        bytes.__add__, st.sampled_from([b"\x1f\x8b", b"PAR1\x15", b"<stata_dta>"]), st.binary()
    )
)
def test_fuzzed_tables_are_frames_or_data_errors(content):
    with contextlib.suppress(jd.DataError):
        assert (jd.read_table(io.BytesIO(content)).dtypes == "float64").all()


def test_what_is_offered_tells_the_columns_apart_and_can_be_chosen():
    content = "Price,Close,Open\nTicker,A,A\nDate,,\n2020-01-01,1,2\n2020-02-01,3,4\n"
    with pytest.raises(jd.DataError, match=r"could be any of 'Close', 'Open'"):
        read(content, column="A")
    with pytest.raises(jd.DataError, match="no values in a column 'Clos'") as refusal:
        read(content, column="Clos")
    assert "mean" not in str(refusal.value)
    assert list(read(content, column="Open")) == [2, 4]


@pytest.mark.parametrize("row", ["2020-02-01,1.5,2.5", "2020-02-01,oops"])
def test_decimal_commas_are_not_blamed_for_other_faults(row):
    with pytest.raises(jd.DataError, match="Row 3") as refusal:
        read(f"date,x\n2020-01-01,1.5\n{row}\n2020-03-01,3.5\n")
    assert "decimal" not in str(refusal.value)


def test_a_table_keeps_its_gaps():
    content = "date,3M,1Y,Floor,Decimals\n2020-02-03,,2,0.25,2\n"
    content += "2020-01-31,1,3,0.25,2\n2020-01-30,4,,0.25,2"
    np.testing.assert_allclose(
        table(content, percent=True) * 100, [[4, np.nan, 0.25], [1, 3, 0.25], [np.nan, 2, 0.25]]
    )
    assert table(content, columns=["1Y", "3M"], end="2020-01", every="month").to_dict("list") == {
        "1Y": [3],
        "3M": [1],
    }


def zipped(frame, buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("About.csv", "code,note\nx,A rate\n")
        archive.writestr("__MACOSX/._data.csv", b"\0\5\26\7")
        archive.writestr("data.csv", frame.to_csv())


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_stata, zipped])
def test_other_kinds_of_file(write):
    values = np.array([1.5, -2, 2.5, np.nan])
    dates = pd.date_range("2020", periods=4, freq="MS", name="date")
    write(
        pd.DataFrame({"x": values, "y": np.float32(0.1) * np.float32([1, 2, 4, 8])}, dates),
        buffer := io.BytesIO(),
    )
    assert read(buffer.getvalue(), column="x").to_dict() == WANT
    assert list(read(buffer.getvalue(), column="y")) == [0.1, 0.2, 0.4, 0.8]


def test_packed_files_have_the_same_limits():
    pd.DataFrame({"x": np.zeros(2_000_001)}).to_parquet(buffer := io.BytesIO())
    for content in buffer.getvalue(), gzip.compress(bytes(101_000_000), 1):
        with pytest.raises(jd.DataError, match="over the limit"):
            read(content)


@pytest.mark.parametrize(
    ("held", "shown", "plain"), [(0.0525, "0.00%", 0.0525), (5.25, '0.00"%"', 5.25)]
)
def test_a_cell_that_is_shown_in_percent_is_scaled_once(held, shown, plain):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for month in 1, 2:
        book.active.cell(month + 1, 2, datetime.date(2020, month, 1))
        book.active.cell(month + 1, 3, held).number_format = shown
    book.save(buffer)
    assert read(buffer.getvalue()).iloc[0] == plain
    assert read(buffer.getvalue(), percent=True).iloc[0] == pytest.approx(0.0525)


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("i,t,S\n0,0,5.5\n1,0.5,6.5\n2,1.5,4.5\n", [0, 0.5, 1.5]),
        ("day,x\n1,5\n2,6\n5,4\n", [1, 2, 5]),
    ],
)
def test_times_in_a_column(content, times):
    assert list(dataset(read(content)).observations.times) == times


@pytest.mark.parametrize(
    ("content", "option", "setting"),
    [
        ("date,a,b\n2020-01-01,1,2\n2020-02-01,3,4\n", "--column", {"column": "a"}),
        ("date,x\n01/02/2020,1\n01/03/2020,3\n", "--date-format", {"date_format": "%d/%m/%Y"}),
        ("date,x\n010101,1\n010105,3\n", "--date-format", {"date_format": "%y%m%d"}),
        ("date,x\n01-Jan,1\n02-Jan,3\n", "--date-format", {"date_format": "%d-%b"}),
        (",x\n2020 day 001,1\n2020 day 002,3\n", "--date-format", {"date_format": "%Y day %j"}),
        ("k,01/02/2020,01/03/2020\nA,1,3\n", "--date-format", {"date_format": "%d/%m/%Y"}),
        ('date,x\n2020-01-01,"1,000"\n2020-02-01,"3,000"\n', "--decimal", {"decimal": ","}),
    ],
)
def test_the_option_that_a_message_names_works(content, option, setting):
    with pytest.raises(jd.DataError, match=option):
        read(content)
    assert list(read(content, **setting)) == [1, 3]
