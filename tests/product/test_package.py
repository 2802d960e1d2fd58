"""The package as a stranger gets it."""

import ast
import re
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from programs import run

import firedrake_fraclap

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "firedrake_fraclap"
MAIN_JOB = """
from firedrake import *
import firedrake_fraclap
V = FunctionSpace(UnitSquareMesh(24, 24), "CG", 2)  # large enough for the compiled solver
x, y = SpatialCoordinate(V.mesh())
f = sin(pi * x) * sin(pi * y)
print(firedrake_fraclap.__file__, round(norm(firedrake_fraclap.FracLap(V, 0.5).solve(f)) * 2**1.5 * pi, 3))
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the sources, as a git repository, in which a wheel and an sdist have been built."""
    folder = tmp_path_factory.mktemp("source")
    for name in "firedrake_fraclap", "demos":
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "setup.cfg", "pyproject.toml", "MANIFEST.in", "README.md":
        shutil.copy(ROOT / name, folder)
    for words in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "."],
    ):
        run("git", *words, cwd=folder)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=folder)
    return folder


def test_the_tests_import_this_clone():
    assert Path(firedrake_fraclap.__file__).parent == PACKAGE


def test_what_the_wheel_and_the_sdist_hold(source):
    stem = f"firedrake_fraclap-{firedrake_fraclap.__version__}"
    with zipfile.ZipFile(source / "dist" / f"{stem}-py3-none-any.whl") as wheel:
        assert {
            str(path.relative_to(ROOT))
            for path in [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.c"), PACKAGE / "py.typed"]
        } <= set(wheel.namelist())
        metadata = wheel.read(f"{stem}.dist-info/METADATA").decode().splitlines()
    required = [line.split()[1][:5] for line in metadata if line.startswith("Requires-Dist") and "extra" not in line]
    assert required == ["numpy", "scipy"]  # nothing that could make pip replace Firedrake or PETSc
    assert 'Requires-Dist: firedrake>=2026.4; extra == "firedrake"' in metadata
    with tarfile.open(source / "dist" / f"{stem}.tar.gz") as sdist:
        assert f"{stem}/demos/meshes/plate.msh" in sdist.getnames()


@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_runs_the_main_job(source, origin, tmp_path):
    what = next(source.glob("dist/*.whl")) if origin == "wheel" else f"git+file://{source}"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        "site",
        what,
        cwd=tmp_path,
    )
    printed = run(sys.executable, "-c", MAIN_JOB, "-citations", cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert f"{tmp_path}/site/firedrake_fraclap/__init__.py 1.0\n" in printed
    assert "Salgado and Shane E. Sawyer" in printed


def test_without_firedrake(tmp_path):
    program = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "petsc4py", "mpi4py", "ufl", "pyadjoint"]))
from firedrake_fraclap import BesselQuadrature
print(len(BesselQuadrature(0.5, 1.0, 7)))
try:
    from firedrake_fraclap import FracLap
except ImportError as error:
    print(error)
"""
    count, message = run(sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=str(ROOT)).splitlines()
    assert count == "7" and "FracLap needs Firedrake" in message and "install" in message


LAYERS = {
    "checks": {"numpy"},
    "quadrature": {"scipy"},
    "parallel": {"compat", "mpi4py", "petsc4py"},
    "solvers": {"petsctools"},
    "discretisation": {"firedrake", "ufl"},
    "operations": {"pyadjoint"},
    "adjoint": set(),
    "fields": set(),
    "forms": set(),
    "nonlinear": set(),
    "preconditioners": set(),
}
"""Each may import those before it, the libraries that they may, and its own."""


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} | {"checks"} == {*LAYERS, "compat"}


def imports_of(layer):
    imported = set()
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
                imported.add((node.module or "the top level").split(".")[0])
    return imported - sys.stdlib_module_names


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    below = list(LAYERS)[: list(LAYERS).index(layer) + 1]
    assert LAYERS[layer] <= imports_of(layer) <= set(below).union(*map(LAYERS.get, below))


def test_compat_stands_beside_the_layers():
    assert imports_of("compat") & {*LAYERS, "the top level"} == {"checks", "parallel"}


def test_no_docstring_leans_on_the_one_before_it():
    kinds = ast.Module, ast.ClassDef, ast.FunctionDef
    nodes = [(path, node) for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    texts = [(path.name, ast.get_docstring(node) or "") for path, node in nodes if isinstance(node, kinds)]
    assert [
        each for each in texts if re.match(r"(That|Its?|Those|Their|One that|The same|The reverse)\b", each[1])
    ] == []


def test_the_built_firedrake_keeps_the_code_of_each_processor_apart(tmp_path):
    built = tmp_path / "env-other"
    (built / "bin").mkdir(parents=True)
    (built / ".firedrake-ready").touch()

    def cache(extension, own=""):
        compiler = built / "bin" / "cc"
        compiler.write_text(f'#!/bin/sh\nexec {shutil.which("cc")} -D{extension} "$@"\n')
        compiler.chmod(0o755)
        settings = {"FRACLAP_ENV": str(tmp_path / "env"), "FRACLAP_BUILD": "other", "PYOP2_CACHE_DIR": own}
        return run("scripts/with-firedrake", "", "printenv", "PYOP2_CACHE_DIR", cwd=ROOT, **settings)

    assert cache("__WIDE_VECTORS__") == cache("__WIDE_VECTORS__") != cache("__NARROW_VECTORS__")
    assert cache("__WIDE_VECTORS__", own="mine").strip() == "mine"
