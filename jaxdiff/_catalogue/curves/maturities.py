"""Maturities from the names of columns: a publisher's code, or words with one meaning."""

import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction

from jaxdiff._runtime.errors import DataError

LONGEST = 100  # years

# Each code, and how many of its number make a year.
_CODES = {
    r"(?:[DW]?GS|[DW]?FII|[DWM]SWP|THREEF(?:Y|F|YTP|FTP))(\d\d?)": 1,  # FRED
    r"(?:[DW]?GS|[DW]?TB)(\d)M[OS]?": 12,
    r"DTB([36])": 12,
    r"(?:(?:SVEN|TIPS)(?:Y|F|PY)|BKEVENF?|ACM(?:Y|TP|RNY))(\d\d?)": 1,  # the Federal Reserve
    r"(?:H15/H15/)?RIF[A-Z]{3,6}Y(\d\d)(?:_\w+)?(?:\.\w+)?": 1,
    r"(?:H15/H15/)?RIF[A-Z]{3,6}M(\d\d)(?:_\w+)?(?:\.\w+)?": 12,
    r"(?:H15/H15/)?RIF[A-Z]{3,6}W(\d\d)(?:_\w+)?(?:\.\w+)?": 52,
    r"BC_1_(5)MONTH": 40,  # the Treasury's month and a half
    r"ZC(\d{3,4})YR": 100,  # the Bank of Canada
    r"FCMYGBAG(\d\d?)D?": 1,  # the Reserve Bank of Australia, whose D means daily
    r"FIRMM(?:OIS|TN)(\d)D?": 12,
    r"FIRMMBAB(\d+)D?": 365,
    r"BBSIS\.[\w.]+\.R(\d\d)XX\.[\w.]+": 1,  # the Bundesbank
    r"(3)M\d": 12,  # the Swiss National Bank
    r"(?:USSW|USSO|EUSA)(\d\d?)(?: CURNCY)?": 1,  # Bloomberg
}
_ECB = re.compile(r"\bYC\.[\w.]+\.(?:SR|IF|PY)_((?:\d+Y)?(?:\d+M)?)\b")
_PER_YEAR = {"d": 365, "w": 52, "m": 12, "y": 1, "年": 1}
_TENOR = re.compile(
    r"(?P<number>1/(?:2|4|12)|3/4|\d+(?:\.\d+|,\d\d?)?|(?<![^\s(])[.,]\d+)[ _-]?"
    r"(?P<unit>d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?|s)?|y(?:rs?|ears?)?|年)(?![a-z])"
)
_UNIT_FIRST = re.compile(r"(?:[a-z]+[ _])?(y|m|yr|year|month)[ _]?(\d+(?:\.\d+)?)(?:_[a-z]+)?")
# After these, a lone D, W or M is a unit. After other letters it may say how often it is quoted.
_RATE = re.compile(
    r"[a-z]{0,2}|usd|eur|gbp|jpy|chf|cad|aud|ust|cmt|tcm|ois|usgg|sofr|.*(?:bor|rate|yield|bill)"
    r"|zero|spot|swap|par"
)
_OTHER_NUMBER_BEFORE = re.compile(r"\d\s*(?:[^\w\s]|_|x|s|to|and|bis)?\s*$|^[-−<>≤≥]\s*$")
# A point that is spelt or has lost its zero, a code with other digits, or a separator of thousands.
_MANGLED = re.compile(r"\dp\d|[a-z_]\.5[ _]?y|\d[a-z]+\d+[a-z]+\d|[1-9]\.\d{3} ?d")
# The name is of a spread, a bucket or a reference, or it gives some of the maturity in words.
_OTHER_MEANING = re.compile(
    r"spread|minus|slope|(?<![a-z])(?:over|under|above|below|up to|than|vs|versus"
    r"|one|two|three|four|five|six|seven|eight|nine|ten|twelve|fifteen|twenty|thirty)(?![a-z])"
    r"|(?<![a-z])(?:or more|or less|or longer|or shorter|at least|at most|within|max|min|half"
    r"|quarter(?!ly)|ago)(?![a-z])|年半|以[上下内]|未満|超|[<>≤≥]"
    r"|(?:forward|fwd)[ _]?(?:in|from|start\w*)[ _]?\d|(?<![a-z])[ab]aa10y"
    r"|(?:m|month|d|day|w|week)[ -](?:moving )?(?:average|avg|mean|lag)"
)
_OTHER_NUMBER_AFTER = re.compile(r"[-_/x ]?\d|\+")


def _in_words(text: str, others: str) -> float | None:
    """Such as 3M, 10 Yr or 1Y6M. `others` has the names of all columns."""
    found = list(_TENOR.finditer(text))
    if not 0 < len(found) < 3 or _OTHER_MEANING.search(text) or _MANGLED.search(text):
        return None
    first, last = found[0], found[-1]
    before, unit = text[: first.start()], first["unit"]
    if _OTHER_NUMBER_BEFORE.search(before) or _OTHER_NUMBER_AFTER.match(text, last.end()):
        return None
    if unit[0] == "y" and re.fullmatch(r"0\d\d+", first["number"]):  # hundredths, perhaps
        return None
    years = [
        float(Fraction(each["number"].replace(",", ".")) / _PER_YEAR[each["unit"][0]])
        for each in found
    ]
    is_glued = before[-1:].isalpha()
    if len(found) == 2:
        between = text[first.end() : last.start()]
        if years[0] == years[1] and "(" in between and not re.search("forward|fwd", text):
            return years[0]  # a title, and then its code
        is_sum = (unit[0], last["unit"][0]) == ("y", "m") and years[1] < 1
        is_sum &= not re.search("forward|fwd", text)
        return sum(years) if is_sum and between in ("", " ") and not is_glued else None
    if unit == "d" or (unit in ("w", "m") and is_glued):
        word = re.split("[^a-z]", before.rstrip(" _-"))[-1]
        if not (_RATE.fullmatch(word) or re.search(rf"{re.escape(before)}\d+y", others)):
            return None
    return years[0]


def _unit_first(texts: Sequence[str]) -> dict[str, float]:
    """Such as Y10 and M3, where the others show that Y is not just a yield, nor M a maturity."""
    found = {text: match for text in texts if (match := _UNIT_FIRST.fullmatch(text))}
    numbers = sorted(float(match[2]) for match in found.values())
    units = {match[1][0] for match in found.values()}
    is_count = numbers == list(range(1, len(numbers) + 1))
    in_years = units == {"y"} and 10 in numbers and numbers[-1] <= 50
    in_months = units == {"m"} and {6, 12} <= set(numbers) and 10 not in numbers
    is_clear = len(units) > 1 or ((in_years or in_months) and not is_count)
    return {
        text: float(match[2]) / _PER_YEAR[match[1][0]]
        for text, match in found.items()
        if (is_clear or len(match[1]) > 1) and not re.fullmatch(r"0\d\d+", match[2])
    }


def _years(text: str, others: str) -> float | None:
    if len(text) > 500:
        return None
    if key := _ECB.search(text.upper()):
        return _in_words(key[1].lower(), "")
    for code, count in _CODES.items():
        if found := re.fullmatch(rf"(?:.*[ (])?{code}\)?", text, re.I):
            return int(found[1]) / count
    return _in_words(text, others)


def from_names(names: Sequence[str]) -> tuple[float, ...]:
    texts = [unicodedata.normalize("NFKC", k.rpartition("!")[2]).lower().strip() for k in names]

    marked, others = _unit_first(texts), "\n".join(texts)
    found = [marked.get(text, _years(text, others)) for text in texts]
    way_out = (
        "Give them in years with Yields(maturities=...) or --maturities, or use names like 3M."
    )
    if unclear := [name for name, years in zip(names, found, strict=True) if years is None]:
        raise DataError(
            f"The maturity of {', '.join(map(repr, unclear[:5]))} is unclear. {way_out}"
        )
    maturities = tuple(years for years in found if years is not None)
    if (longest := max(maturities, default=0)) > LONGEST:
        raise DataError(
            f"The name {names[maturities.index(longest)]!r} says {longest:g} years, but "
            f"maturities go up to {LONGEST}. {way_out}"
        )
    if len(set(maturities)) < len(names):
        raise DataError(f"Two of the columns {', '.join(names[:40])} name one maturity. {way_out}")
    return maturities


def listed(maturities: Sequence[float]) -> str:
    return f"{', '.join(f'{years:.4g}' for years in maturities)} years"
