"""What the notebooks share: the papers' series, the size of studies, and tables side by side."""

import os
from pathlib import Path

import pandas as pd

import jaxdiff as jd

_FRED = {
    "fedfunds_monthly": ("FEDFUNDS", "1963-01", "1998-12"),
    "tbill3m_weekly": ("WTB3MS", "1954-01-08", "2002-07-26"),
    "dtb3_daily": ("DTB3", None, None),
    "gs1_monthly": ("GS1", "1962-01", "2014-06"),
}


def load(name: str) -> pd.Series:
    """A series as decimals: from `series/NAME.csv` under JAXDIFF_TEST_DATA, or else from FRED."""
    if folder := os.environ.get("JAXDIFF_TEST_DATA"):
        return jd.read(Path(folder, "series", f"{name}.csv"), percent=True)
    if name not in _FRED:
        raise FileNotFoundError(
            "Take column R (the one-year rate) of Robert Shiller's chapt26.xlsx, the data of "
            "Market Volatility, from his page at Yale. Save 1871 to 2011 in percent, with 2011 "
            f"repeated for 2012, as series/{name}.csv in a folder that JAXDIFF_TEST_DATA names."
        )
    code, start, end = _FRED[name]
    return jd.read(f"fred:{code}", percent=True, start=start, end=end)


def panel(name: str) -> pd.DataFrame:
    """Yields as decimals, from `panels/NAME.csv` under JAXDIFF_TEST_DATA."""
    if folder := os.environ.get("JAXDIFF_TEST_DATA"):
        return jd.read_table(Path(folder, "panels", f"{name}.csv"), percent=True)
    raise FileNotFoundError(
        "Take Fama_Bliss_unsmoothed_data_1987_2002.txt from gmagkots/affine-term-structure-kf on "
        f"GitHub. Save it in percent as panels/{name}.csv in a folder that JAXDIFF_TEST_DATA "
        "names, with a date and the columns 3M to 360M."
    )


def given(path: str, source: str) -> Path:
    """A file under JAXDIFF_TEST_DATA."""
    if folder := os.environ.get("JAXDIFF_TEST_DATA"):
        return Path(folder, path)
    raise FileNotFoundError(f"Save {source} as {path} in a folder that JAXDIFF_TEST_DATA names.")


def replications(full: int) -> int:
    """The paper's number, unless JAXDIFF_REPLICATIONS asks for fewer."""
    return int(os.environ.get("JAXDIFF_REPLICATIONS", full))


def sample(series: pd.Series, least: int) -> pd.Series:
    """All of it; with fewer replications, only so many of its last values."""
    return series[-least:] if "JAXDIFF_REPLICATIONS" in os.environ else series


def designs(paper: pd.DataFrame) -> pd.DataFrame:
    """All rows; with fewer replications, the longest series of the cases that are checked."""
    if "JAXDIFF_REPLICATIONS" not in os.environ:
        return paper
    paper = paper.drop(["B", "E"])
    lengths = paper.index.to_frame(index=False).groupby("case")["n"]
    return paper[paper.index.get_level_values("n") == lengths.transform("max").to_numpy()]


def beside(fit: object, printed: dict[str, float]) -> pd.DataFrame:
    """A fit's estimates, the paper's, and the gap between them in our standard errors."""
    table = pd.DataFrame({"ours": fit.params, "printed": pd.Series(printed), "bse": fit.bse})
    return table.assign(gap=(table["ours"] - table["printed"]) / table["bse"]).loc[list(printed)]
