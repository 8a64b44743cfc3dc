import contextlib
import datetime
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from jaxdiff._data.dataset import dataset
from tests.support import data_file, run


def read(content, **options):
    return jd.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def test_files_as_publishers_deliver_them():
    for want in json.loads(data_file("downloads/expected.json").read_text(encoding="utf-8")):
        got = jd.read(data_file(f"downloads/{want['file']}"), column=want["column"])
        assert (got.size, got.iloc[0], got.iloc[-1]) == (
            want["count"],
            want["first_value"],
            want["last_value"],
        )
        assert list(got.index[[0, -1]].strftime("%F")) == [want["first_date"], want["last_date"]]
        assert got.sum() == pytest.approx(want["sum"])
        assert dataset(got).frequency == want["frequency"]
        assert got.name == " ".join(want["column"].split())


@pytest.mark.parametrize(
    "content",
    [
        "Title\n\nSource: a bank, 2024-01-05\n"
        "DATE   VALUE\r\r\n2020-01-01  1.5\r\r\n2020-02-01  -2\r\r\n",
        '"";RATE;FLAGS\nUnit;%;\nDecimals;2;\n2019-12-01;.;none\n2020-01-01;1,5;\n2020-02-01;-2;\n',
        "date,rate\n2020-02-01,−2\n\n2020-01-01,1.5\nAverage,0.25\nRetrieved on 2024-01-05\n",
        "year,month,rate\n2020,1,1.5\n,2,-2\n",
        "Jan 2020 1.5\nFeb 2020 (2)\n",
        "period\tvalue\n2020M01\t1.5 %\n2020M02\t-2%\n",
        "sep=;\nDate;x\n2020.01;1.5\n2020.02;-2\n",
        "202001,1.5\n202002,-2\n",
        "Date,x\n43831,1.5\n43862,-2\n",
        ",date,x\n0,2020-01-01T00:00:00+01:00,1.5\n1,2020-02-01T00:00:00+02:00,-2\n",
        'd|x\n"Wednesday, January 1st, 2020"|1.5\n"1 févr. 2020"|-2\n',
        "date,x\n2020-01-01,1.5\ndate,x\n2020-01-01,1.5\n2020-02-01,-2\n2020-03-01,-999\n",
        "基準日,1年\nR2.1.1,1.5\nR2.2.1,-2\n".encode("cp932"),
        workbook(
            Cover=[["About"], ["Updated", datetime.date(2024, 1, 5)]],
            Data=[
                ["Title"],
                [],
                [None, "date", "x"],
                [None, datetime.date(2020, 1, 1), 1.5],
                [None, datetime.date(2020, 2, 1), -2],
            ],
        ),
    ],
    ids=range(14),
)
def test_shapes(content):
    assert read(content).to_dict() == {pd.Timestamp("2020-01"): 1.5, pd.Timestamp("2020-02"): -2}


@settings(max_examples=150)
@given(
    rule=st.sampled_from(["B", "W-FRI", "MS", "ME", "QS"]),
    form=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d-%b-%y",
            "%Y%m%d",
            "%b %d %Y",
            "%m/%d/%y",
        ]
    ),
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ","), ("   ", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from([".", "NA", "#N/A", "-", "ND"]),
    title=st.sampled_from([[], ["Zinssätze 2024", ""]]),
    order=st.sampled_from([1, -1]),
    seed=st.integers(0, 1000),
)
def test_any_form_reads_back(rule, form, marks, encoding, line_end, missing, title, order, seed):
    random = np.random.default_rng(seed)
    dates = pd.date_range(f"{random.integers(1960, 2005)}-03-01", periods=60, freq=rule)
    want = pd.Series(random.normal(2, 2, 60).round(2), dates).mask(random.random(60) < 0.1)
    cells = [missing if np.isnan(v) else str(v).replace(".", marks[1]) for v in want]
    rows = [marks[0].join(row) for row in zip(dates.strftime(form), cells, strict=True)]
    got = read(line_end.join([*title, f"Date{marks[0]}Intérêt", *rows[::order]]).encode(encoding))
    assert got.to_dict() == want.dropna().to_dict()
    assert (got.name, got.attrs["skipped"]) == ("Intérêt", want.isna().sum())


PIECES = [
    "2020-01-01",
    "01/02/03",
    "1999",
    "Q1",
    "Jan",
    "1.5",
    "1,5",
    "9" * 30,
    "1e999",
    "date",
    "year",
    "month",
    "time",
    "NA",
    "0",
    "13",
    "2020W99",
    "10:99",
    *',,,;\t "%-#\n\n\n\n',
]


@settings(max_examples=1500)
@given(
    st.binary()
    | st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
    | st.binary().map(b"PK\3\4".__add__)
)
def test_fuzzed_input_is_a_series_or_a_data_error(content):
    with contextlib.suppress(jd.DataError):
        assert read(content).dtype == float


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,3 Mo,6 Mo\n2020-01-01,1,2\n2020-02-01,3,4\n", "'3 Mo', '6 Mo'.*--column"),
        ("date,x\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3\n", "ambiguous.*--date-format"),
        ("date,x\n2020-01-01,1\n2020-01-01,2\n2020-02-01,3\n", "rows 2 and 3"),
        ("date,x\n2020-01-01,1\n2020-02-01,1.2.3\n2020-03-01,3\n", "Row 3 has '1.2.3'"),
        ("date,x\n2020-01-01,1\n2020-02-01,2\n2020-03-01,oops\n", "Row 4 has 'oops'"),
        ("date,x\n2020-01-01,1\n2020-02-30,2\n2020-03-01,3\n", "Row 3 has '2020-02-30'"),
        ("date,x\n2020-01-01,1\n2020-02-01,2\n2020-03-0x,3\n", "Row 4"),
        ("date,x\n2020-01-01,1,5\n2020-02-01,2,5\n", "Row 2 has more cells"),
        ('date,x\n2020-01-01,"1,500"\n2020-02-01,"2,500"\n', "--decimal"),
        ("date;x\n2020-01-01;1,5\n2020-02-01;2.5\n", "Row 3"),
        ("date,x\n2020-01-01,5%\n2020-02-01,0.05\n", "percent sign"),
        ("date  a  b\n2020-01-01  1  2\n2020-02-01     4\n2020-03-01  5  6\n", "--column"),
        ("date,x\n2020-01-01,.\n2020-02-01,.\n", "missing"),
        ("x\n1.5\n2.5\noops\n3.5\n4.5\n", "Row 4"),
        ("<html>Not found</html>", "not a table"),
        ("", "no table"),
    ],
)
def test_two_readings_or_a_bad_cell_are_never_guessed(content, words):
    with pytest.raises(jd.DataError, match=words):
        read(content)


def test_options_settle_what_is_ambiguous():
    content = 'date,3 Mo,6 Mo\n01/02/2020,"1,500",2\n01/03/2020,"2,500",4\n'
    got = read(content, column=" 3mo", date_format="%d/%m/%Y", decimal=",", percent=True, shift=1)
    assert got.to_dict() == {pd.Timestamp("2020-02"): 1.015, pd.Timestamp("2020-03"): 1.025}


@pytest.mark.parametrize(
    ("content", "step"),
    [("year,x\n1990,1\n1991,2\n", 1), ("1990Q4,1\n1991Q1,2\n", 1 / 4),
     ("time,x\n0,1\n0.1,3\n", 0.1), ("d,x\n2011H2,1\n2012H1,2\n", 1 / 2),
     ("year,quarter,x\n1990,4,1\n1991,1,2\n", 1 / 4), ("2020-W53,1\n2021-W01,2\n", 1 / 52)],
)  # fmt: skip
def test_coarse_dates(content, step):
    assert dataset(read(content)).step == pytest.approx(step)


def test_a_column_with_no_dates_keeps_its_gaps():
    np.testing.assert_array_equal(read("rate\n1,5\nNA\n2,5\n3\n"), [1.5, np.nan, 2.5, 3])


def test_a_span_and_sampling_down():
    days = pd.bdate_range("2019-11-20", "2020-04-10")
    content = pd.Series(days.day, days).to_csv()
    assert read(content, start="2020-02", end="2020-02").size == 20
    assert list(read(content, every="month")) == [29, 31, 31, 28, 31]
    assert dataset(read(content, every="week")).frequency == "weekly"
    with pytest.raises(jd.DataError, match="runs from 2019-11-20"):
        read(content, start=2021)


def test_simulated_output_is_read_back_from_standard_input(capsys, monkeypatch):
    out = run(
        capsys, "simulate", "--model", "vasicek", "--param", "kappa=2,theta=1,sigma=1", "--n", 400
    )[1]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(out.encode())))
    result = json.loads(run(capsys, "fit", "-", "--model", "vasicek", "--json")[1])
    assert (result["nobs"], result["dt"]) == (400, pytest.approx(1 / 12))
    assert abs(result["params"]["sigma"] - 1) < 4 * result["bse"]["sigma"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with Linux's RLIMIT_DATA")
def test_what_is_too_large_is_refused_under_a_cap(tmp_path):
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(10**10)
    (tmp_path / "lines.csv").write_bytes(b"1\n" * 3_000_000)
    (tmp_path / "cells.csv").write_bytes((b"1," * 1000 + b"\n") * 20_000)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "sparse.xlsx")
    with zipfile.ZipFile(
        tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/workbook.xml", bytes(310_000_000))
    code = """if True:
        import pathlib, resource, jaxdiff as jd
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        for path in pathlib.Path().iterdir():
            try: jd.read(path)
            except jd.DataError as error: print(error)
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, timeout=60, check=True
    )
    assert done.stdout.count(b"over the limit") == 5


@pytest.mark.parametrize(
    ("content", "step"),
    [
        ("Year,Period,x\n1990,3,1.5\n1990,4,2.5\n1991,1,3.5\n", 1 / 4),
        ("1990 3 1.5\n1990 4 2.5\n1991 1 3.5\n", 1 / 4),
        ("Year,Week,x\n2020,1,1.5\n2020,2,2.5\n2020,3,3.5\n", 1 / 52),
        ("year,x\n2000-01,1.5\n2001-02,2.5\n2002-03,3.5\n", 1),
        ("date,x\n2000.02,1.5\n2000.21,2.5\n2000.40,3.5\n", 0.19),
        ("t,x\n4,3.5\n2,2.5\n0,1.5\n", 2),
        ('"x"\n"2020-01-01" 1.5\n"2020-02-01" 2.5\n"2020-03-01" 3.5\n', 1 / 12),
        ("[Table]\n2020-01-01,1.5\n2020-02-01,2.5\n2020-03-01,3.5", 1 / 12),
        ("as of,date,x\n" + "".join(f"2024-01-05,202{i}-01-01,{i}.5\n" for i in (1, 2, 3)), 1),
    ],
)
def test_other_ways_to_give_the_time(content, step):
    found = dataset(read(content))
    assert (list(found.values), found.step) == ([1.5, 2.5, 3.5], pytest.approx(step))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0\n0.1\n0.2\n0.3\n", "label or a value"),
        ("Date ref,x\n2011 late,1.5\n2011 early,2.5\n", "--date-format"),
        ("date,x\n01-Jan,1.5\n02-Jan,2.5\n", "--date-format"),
        ("date,x\n010101,1.5\n010105,2.5\n", "--date-format"),
        ("Date,Week,Month\n2020-01-01,1.5,1.6\n2020-02-01,2.5,2.6\n", "'Week', 'Month'"),
        ("d,a,e,b\n2020-01-01,1,2020-01-03,2\n2020-02-01,3,2020-01-10,4\n", "side by side"),
    ],
)
def test_what_could_be_misread_in_silence_is_refused(content, words):
    with pytest.raises(jd.DataError, match=words):
        read(content)


@pytest.mark.parametrize("options", [{}, {"index": False, "header": ["x"]}])
def test_what_pandas_writes(options):
    values = pd.Series([0.1, np.nan, 0.3, 0.4])
    np.testing.assert_array_equal(read(values.to_csv(**options)), values)
