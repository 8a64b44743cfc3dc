"""Keeping users' text as text, in a terminal and in a spreadsheet."""

from typing import Any


def printable(text: str) -> str:
    """Users' text must not steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts as a formula does. An apostrophe stops that."""
    if not isinstance(cell, str):
        return cell
    cell = printable(cell)
    return "'" + cell if cell.lstrip().startswith(tuple("=+-@")) else cell
