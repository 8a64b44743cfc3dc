"""Jumps as formulas: an intensity, and a law whose arguments are formulas."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxdiff._model.formulas.parser import Node, parse
from jaxdiff._model.jumps import proportional
from jaxdiff._runtime.errors import ModelError

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Each law's arguments. Those after a + must be positive.
_LAWS = {
    "normal": "mean, +spread",
    "laplace": "centre, +scale",
    "exponential": "+mean",
    "gamma": "+shape, +scale",
    "uniform": "low, high",
}


class JumpFormulas(NamedTuple):
    intensity: Node
    law: str
    arguments: tuple[Node, ...]
    is_of_log: bool  # then a jump multiplies the state by e^J

    @classmethod
    def of(cls, intensity: str | None, size: str | None) -> "JumpFormulas | None":
        if size is None and intensity is None:
            return None
        found = re.fullmatch(r"\s*(log-?)?([a-z]+)\s*\((.*)\)\s*", str(size)[:2000], re.I | re.S)
        law, texts = (found[2].lower(), found[3].split(",")) if found else ("", [])
        if not found or law not in _LAWS or len(texts) != len(_LAWS[law].split(",")):
            known = ", ".join(f"{name}({text.replace('+', '')})" for name, text in _LAWS.items())
            raise ModelError(
                f"The size of a jump must be one of {known}, not {size!r:.60}. With log- in front, "
                "it is the jump of log x."
            )
        rate = parse("intensity" if intensity is None else intensity, "jump intensity")
        return cls(rate, law, tuple(parse(text, "jump size") for text in texts), bool(found[1]))

    def names(self) -> list[str]:
        return [name for node in (self.intensity, *self.arguments) for name in node.names()]

    def scales(self) -> list[Node]:
        """The formulas that must be positive."""
        roles = _LAWS[self.law].split(",")
        return [
            self.intensity,
            *(n for n, r in zip(self.arguments, roles, strict=True) if "+" in r),
        ]

    def distribution(self, values: Mapping[str, Any]) -> "Distribution":
        from numpyro import distributions

        *first, last = (node(values) for node in self.arguments)
        last = 1 / last if self.law in ("exponential", "gamma") else last  # NumPyro takes a rate
        law = getattr(distributions, self.law.capitalize())(*first, last, validate_args=False)
        return proportional(law, values["x"]) if self.is_of_log else law
