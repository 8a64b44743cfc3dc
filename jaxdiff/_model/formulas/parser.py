"""A parser for formulas. It knows a short list of syntax and functions, and runs no user's code."""

import keyword
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp

from jaxdiff._runtime.errors import ModelError

MAX_LENGTH = 1000
MAX_DEPTH = 30
_UNARY = "abs arcsin arccos arctan arcsinh cos cosh exp expm1 log log1p sin sinh sqrt tan tanh"
FUNCTIONS = [*_UNARY.split(), "softplus", "sigmoid"]
_RESERVED = {"self", "drift", "diffusion", "domain", *keyword.kwlist}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[A-Za-z]\w*)"
    r"|(?P<symbol>\*\*|[-+*/^()])|(?P<end>\Z)|(?P<other>.))",
    re.ASCII | re.DOTALL,
)


class Node(NamedTuple):
    """A number, a name, or an operation on other nodes. Sums and products are flat."""

    head: str | float
    parts: tuple["Node", ...] = ()

    def names(self) -> list[str]:
        if self.parts:
            return [name for part in self.parts for name in part.names()]
        return [self.head] if isinstance(self.head, str) else []

    def __call__(self, values: Mapping[str, Any], xp: Any = jnp) -> Any:
        """Its value, in JAX or in NumPy."""
        if not self.parts:
            return values[self.head] if isinstance(self.head, str) else xp.float64(self.head)
        first, *rest = (part(values, xp) for part in self.parts)
        match self.head:
            case "^":
                power = self.parts[1].head
                whole = isinstance(power, float) and power.is_integer() and abs(power) < 100
                return first ** (int(power) if whole else rest[0])  # a whole power allows x < 0
            case "+":
                return sum(rest, first)
            case "*":
                return math.prod(rest, start=first)
            case "softplus":
                return xp.logaddexp(first, 0.0)
            case "sigmoid":
                return xp.exp(-xp.logaddexp(-first, 0.0))
        return getattr(
            xp, {"-": "negative", "/": "reciprocal"}.get(str(self.head), str(self.head))
        )(first)


class _Parser:
    def __init__(self, text: str, role: str) -> None:
        self.text, self.role, self.end, self.depth = text, role, 0, 0
        self.advance()

    def advance(self) -> None:
        match = _TOKEN.match(self.text, self.end)
        assert match
        self.kind = str(match.lastgroup)
        self.token, self.position, self.end = match[self.kind], match.start(self.kind), match.end()

    def refuse(self, reason: str) -> NoReturn:
        raise ModelError(
            f"Cannot read the {self.role} {self.text!r:.200} at position {self.position + 1}: "
            f"{reason}."
        )

    def expected(self, what: str) -> NoReturn:
        self.refuse(f"expected {what}, but found {repr(self.token) if self.token else 'the end'}")

    def take(self, *symbols: str) -> str | None:
        if self.kind != "symbol" or self.token not in symbols:
            return None
        token = self.token
        self.advance()
        return token

    def chain(self, plain: str, inverse: str, operand: Callable[[], Node]) -> Node:
        parts = [operand()]
        while symbol := self.take(plain, inverse):
            parts.append(operand() if symbol == plain else Node(inverse, (operand(),)))
        return parts[0] if len(parts) == 1 else Node(plain, tuple(parts))

    def sum(self) -> Node:
        return self.chain("+", "-", lambda: self.chain("*", "/", self.signed))

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse(f"it is nested more than {MAX_DEPTH} deep")
        if sign := self.take("+", "-"):
            node = self.signed()
            if sign == "-":
                node = Node(-node.head) if isinstance(node.head, float) else Node("-", (node,))
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = Node("^", (node, self.signed()))
        self.depth -= 1
        return node

    def bracketed(self) -> Node:
        if not self.take("("):
            self.expected("a number, a name or '('")
        node = self.sum()
        if not self.take(")"):
            self.expected("an operator or ')'")
        return node

    def atom(self) -> Node:
        kind, token = self.kind, self.token
        if kind not in ("number", "name"):
            return self.bracketed()
        called = self.text[self.end :].lstrip().startswith("(")
        if kind == "number" and math.isinf(float(token)):
            self.refuse("the number is too large")
        if kind == "name" and called != (token in FUNCTIONS):
            self.refuse(
                f"{token} is no function: write * to multiply, or use one of {', '.join(FUNCTIONS)}"
                if called
                else f"{token} needs an argument in brackets"
            )
        if token in _RESERVED:
            self.refuse(f"{token} cannot name a parameter, so choose another name")
        if token in ("e", "X"):  # either would be estimated in silence
            self.refuse("write the state as x, and powers of e with exp()")
        self.advance()
        if kind == "number" or token == "pi":
            return Node(math.pi if token == "pi" else float(token))
        return Node(token, (self.bracketed(),)) if called else Node(token)


def parse(text: str, role: str) -> Node:
    if not isinstance(text, str):
        raise ModelError(f"The {role} must be text, such as 'sigma*x', not {text!r:.60}.")
    if len(text) > MAX_LENGTH:
        raise ModelError(
            f"Cannot read the {role} past position {MAX_LENGTH}: it is too long. Write a "
            "subclass of jaxdiff.Diffusion for a model of this size."
        )
    parser = _Parser(text, role)
    node = parser.sum()
    if parser.kind != "end":
        parser.expected("an operator")
    return node
