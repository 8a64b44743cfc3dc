"""How large an input may be. Real series are a hundred times smaller."""

from jaxdiff._runtime.errors import DataError

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 300_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 12_000_000
MAX_COLUMNS = 20_000


def require_within(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise DataError(
            f"It is over the limit of {limit:,} {unit}. Export fewer rows or columns, or load it "
            "yourself and pass the series to jaxdiff.fit."
        )
