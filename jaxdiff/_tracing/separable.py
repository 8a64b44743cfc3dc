"""Is a function a product of factors in separate arguments? Read off its traced program."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

# The result of these is zero, or undefined, only where one of their operands is.
_FACTORS = {"mul", "div", "neg", "abs", "sqrt", "pow", "integer_pow", "square", "exp"}
_FACTORS |= {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy"}


def tangled(function: Callable[..., Any], first: Any, *others: Any) -> tuple[bool, list[bool]]:
    """Whether the result reads `first`, and which others may move its zeros in `first`."""
    jaxpr = jax.make_jaxpr(function)(first, *others).jaxpr
    owners = [i for i, argument in enumerate((first, *others)) for _ in jax.tree.leaves(argument)]
    sources = {variable: {i} for variable, i in zip(jaxpr.invars, owners, strict=True)}

    def read(variables: Any) -> set[int]:
        return {i for v in variables if not isinstance(v, Literal) for i in sources.get(v, ())}

    mixed: set[int] = set()
    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if 0 in operands and equation.primitive.name not in _FACTORS:
            mixed |= operands
        sources.update(dict.fromkeys(equation.outvars, operands))
    return 0 in read(jaxpr.outvars), [i in mixed for i in range(1, len(others) + 1)]
