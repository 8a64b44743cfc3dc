"""What a reader of a result should know before trusting it."""

import enum
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from jaxdiff._runtime.errors import FitWarning


class Concern(enum.IntEnum):
    """The kinds of caution, in the order in which a summary gives them."""

    replaced = enum.auto()
    failure = enum.auto()
    few_dates = enum.auto()
    no_memory = enum.auto()
    first_value = enum.auto()
    undetermined = enum.auto()
    profiled = enum.auto()
    closures = enum.auto()
    feller = enum.auto()
    reflection = enum.auto()
    strays = enum.auto()
    unresolved = enum.auto()
    inaccurate = enum.auto()
    divergences = enum.auto()
    mixing = enum.auto()
    quasi = enum.auto()
    dependent_scores = enum.auto()
    no_noise = enum.auto()
    maxima = enum.auto()
    held = enum.auto()
    averages = enum.auto()
    j_test = enum.auto()
    short_span = enum.auto()


class Caution(NamedTuple):
    concern: Concern
    text: str
    warns: bool = True  # or only stands in the summary


def texts(cautions: Iterable[Caution]) -> list[str]:
    return [caution.text for caution in sorted(cautions, key=lambda caution: caution.concern)]


def warn(cautions: Iterable[Caution], prefix: str = "") -> None:
    """On behalf of the caller's caller, who is the user."""
    for text in texts(caution for caution in cautions if caution.warns):
        warnings.warn(prefix + text, FitWarning, stacklevel=3)
