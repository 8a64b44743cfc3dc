"""Numbers as a journal prints them."""

import math

import pandas as pd


def _decimals(error: float) -> int | None:
    """As many as show two digits of a standard error; None if it has none."""
    if not 0 < error < math.inf:
        return None
    return 1 - math.floor(math.log10(float(f"{error:.1e}")))


def beside_error(value: float, error: float) -> str:
    """A value, rounded to the place of its standard error's second digit."""
    decimals = _decimals(error)
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if decimals is None or value == 0:
        return f"{value:.4g}"
    if not -7 < decimals < 9:
        digits = decimals + math.floor(math.log10(abs(value) or error))
        return f"{value:.{min(max(digits, 0), 15)}e}"
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def with_errors(values: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """Cells such as `0.061 (0.012)`."""

    def cell(value: float, error: float) -> str:
        text = beside_error(value, error)
        return text if math.isnan(error) else f"{text} ({beside_error(error, error)})"

    cells = [
        list(map(cell, *rows)) for rows in zip(values.to_numpy(), errors.to_numpy(), strict=True)
    ]
    return pd.DataFrame(cells, values.index, values.columns)


def p_value(p: float) -> str:
    """For a table's cell."""
    if math.isnan(p):
        return "-"
    return "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def p_phrase(p: float) -> str:
    """For a sentence."""
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"


def rounded(values: pd.Series, errors: pd.Series) -> list[str]:
    return list(map(beside_error, values, errors))


def estimates(table: pd.DataFrame, errors: pd.Series, interval: tuple[str, str]) -> pd.DataFrame:
    """Each row rounded by its error, with the two columns of its 95% interval made one."""
    cells = pd.DataFrame({k: rounded(v, errors) for k, v in table.items()}, table.index)
    cells = cells.drop(columns=list(interval))
    # The near end of a lopsided interval would vanish in an error that the far end has made large.
    gaps = [(table[k] - table.iloc[:, 0]).abs() for k in interval]
    sizes = [errors.mask((gap > 0) & (gap < errors / 2), gap) for gap in gaps]
    ends = zip(*map(rounded, (table[k] for k in interval), sizes), strict=True)
    cells["95% interval"] = ["-" if low == "-" else f"{low} to {high}" for low, high in ends]
    return cells
