"""A whole script that fits splines, beside one that fits CIR to the same series.

The daily bill is not ours to distribute, and is found through `JAXDIFF_TEST_DATA`.
"""

import os
from collections.abc import Iterator

from benchmarks.timing import Row, process

_SCRIPT = """
import os, warnings
import jaxdiff as jd

warnings.simplefilter("ignore")
fit = jd.fit({}, {})
fit.bse
print(f"{{fit.status}}, accuracy {{fit.accuracy:.2g}}")
"""
_BILL = 'jd.read(os.environ["JAXDIFF_TEST_DATA"] + "/series/dtb3_daily.csv", percent=True)'
_POSITIVE = f'{_BILL}[:"2007"]'  # later it has zeros, which CIR cannot take


def run() -> Iterator[Row]:
    rows = {"the example": ("jd.example()", "jd.example()")}
    if "JAXDIFF_TEST_DATA" in os.environ:
        rows["the whole daily bill"] = _BILL, _POSITIVE
    for name, (data, positive) in rows.items():
        plain = process("-c", _SCRIPT.format("jd.CIR", positive))[0]
        seconds, ending = process("-c", _SCRIPT.format("jd.splines()", data))
        yield Row(f"Splines, {name} ({ending.strip()})", seconds, "CIR", plain, at_most=4)
