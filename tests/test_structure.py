"""Rules of the code's structure that import-linter cannot see."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxdiff"
OTHERS = {"_make", "_replace", "_asdict", "_fields"}  # a named tuple's public methods


def private_names(room):
    """Those that a package defines, and those that it uses on something other than itself."""
    defined, used = set(), set()
    for node in (n for file in room.rglob("*.py") for n in ast.walk(ast.parse(file.read_bytes()))):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name) if name.startswith("_") and not name.endswith("__"):
                used.add(name)
            case ast.ImportFrom(names=names):
                used |= {each.name for each in names if each.name.startswith("_")}
    return defined, used


@pytest.mark.parametrize(
    "room", sorted(p.parent for p in PACKAGE.glob("*/__init__.py")), ids=lambda p: p.name
)
def test_nothing_uses_another_packages_private_names(room):
    defined, used = private_names(room)
    assert used - defined - OTHERS == set()
