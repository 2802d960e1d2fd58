"""Nothing outside ``compat/`` patches another package, uses a private name of one, or asks for its version."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "firedrake_fraclap"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
OUTSIDE = {path: tree for path, tree in TREES.items() if path.parts[0] != "compat"}

UPSTREAM = ("checkpoint_schedules", "firedrake", "petsctools", "pyadjoint", "pyop2", "ufl")
PUBLIC_MODULES = {
    "firedrake",
    "firedrake.adjoint",
    "firedrake.adjoint.covariance_operator",
    "firedrake.dmhooks",
    "firedrake.exceptions",
    "firedrake.external_operators",
    "firedrake.functionspaceimpl",
    "firedrake.matrix",
    "petsctools",
    "pyadjoint",
    "ufl",
    "ufl.algorithms",
    "ufl.algorithms.analysis",
    "ufl.algorithms.check_arities",
    "ufl.argument",
    "ufl.classes",
    "ufl.core.expr",
    "ufl.corealg.traversal",
    "ufl.domain",
}
SHORT_LIVED = {"op2", "dof_dset", "halo_valid", "incRef", "__class__"}
"""Public names that Firedrake's development branches drop, and the means of a workaround."""


def own_names():
    """The private names that our classes define, but for overrides of pyadjoint's and UFL's."""
    names = {"_getframe", "_fields_"}  # of the standard library
    for node in (node for tree in OUTSIDE.values() for node in ast.walk(tree)):
        if isinstance(node, ast.ClassDef):
            names |= {each.name for each in node.body if isinstance(each, ast.FunctionDef)}
            names |= {each.id for one in node.body for each in ast.walk(one) if isinstance(each, ast.Name)}
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return names


def offences(tree, own):
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            for alias in node.names:
                module = getattr(node, "module", alias.name)
                if module.split(".")[0] in UPSTREAM:
                    imported.add(alias.asname or alias.name.split(".")[0])
                    if module not in PUBLIC_MODULES or alias.name.startswith("_") or alias.name in SHORT_LIVED:
                        yield f"{module}: {alias.name}"
        if isinstance(node, ast.ImportFrom) and (node.module or "").endswith(("compat.releases", "importlib")):
            yield from (alias.name for alias in node.names if alias.name in ("release", "version", "metadata"))
    for node in ast.walk(tree):
        name = getattr(node, "attr", node.name if isinstance(node, ast.FunctionDef) else "")
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            name = str(getattr(node.args[1], "value", ""))
        is_private = name.startswith("_") and not name.endswith("__") and not isinstance(node, ast.FunctionDef)
        if (is_private and name not in own) or name.startswith(("_ad_", "_ufl_")) or name in SHORT_LIVED:
            yield name
        is_write = isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load)
        if is_write and ast.unparse(node).split(".")[0] in imported:
            yield f"a patch of {ast.unparse(node)}"


def test_only_compat_reaches_into_other_packages():
    own = own_names()
    assert {str(path): found for path, tree in OUTSIDE.items() if (found := list(offences(tree, own)))} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from firedrake.mg.utils import get_level",
        "from pyop2 import op2",
        "import firedrake as fd; fd.Function.sub = None",
        "bc._original_arg",
        "getattr(basis, '_vecs')",
        "V.dof_dset",
        "from .compat.releases import release",
        "class Mine(Function):\n    def _ad_copy(self): ...",
    ],
)
def test_the_check_finds(line):
    assert list(offences(ast.parse(line), own_names()))
