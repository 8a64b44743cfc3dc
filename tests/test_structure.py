"""Rules of the code's structure that import-linter cannot see."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxdiff"
OTHERS = {"_make", "_replace", "_asdict", "_fields"}  # a named tuple's public methods
OTHERS |= {"_exit"}  # of os, which is public too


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


MODELS = {"Composite", "StateSpace", "Switching", "VectorDiffusion", "JumpDiffusion"}
MODELS |= {"Averaged", "Only", "Yields"}
# Beside `_model`, these check a class that they are given, bind a measurement, or name one.
CHECKS_OF_CLASSES = {"_catalogue/curves/shadow.py", "_cli/listing.py", "_filters/columns.py"}
CHECKS_OF_CLASSES |= {"_fitting/advice.py"}


def test_only_the_model_package_asks_for_a_models_class():
    askers = {
        file.relative_to(PACKAGE).as_posix()
        for file in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("isinstance", "issubclass")
        if MODELS & {each.id for each in ast.walk(node.args[1]) if isinstance(each, ast.Name)}
    }
    assert {name for name in askers if not name.startswith("_model/")} == CHECKS_OF_CLASSES


def test_no_files_import_each_other_in_a_circle():
    def name(file):
        return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)

    trees = {name(file): ast.parse(file.read_bytes()) for file in PACKAGE.rglob("*.py")}
    imports = {
        importer: {
            module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for module in [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
            if module in trees
        }
        for importer, tree in trees.items()
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())  # or it raises CycleError
    assert order.index("jaxdiff._model.system") < order.index("jaxdiff._fitting.entry")
