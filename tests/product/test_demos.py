"""Every demo runs small, on one rank and on two, and gives a number that is known."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import GMSH_FILE
from mpi4py import MPI
from releases import skip_on_the_previous_firedrake

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Runs a demo in an empty folder, and checks that it writes a picture and a ParaView file, and nothing else."""
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.chdir(folder)

    def run(name, *words):
        result = importlib.import_module(name).main([*words, "--output", "results", "--paraview"])
        MPI.COMM_WORLD.barrier()
        assert [path.name for path in folder.iterdir()] == ["results"]
        assert (folder / "results" / f"{name}.png").stat().st_size > 5000 and any(folder.glob("results/*.pvd"))
        return result

    return run


@pytest.mark.parallel([1, 2])
def test_lshape(demo, capsys):
    assert demo("lshape")["error"] == pytest.approx(6.6e-4, abs=5e-6)
    assert "cg in 8 lanes" in MPI.COMM_WORLD.bcast(capsys.readouterr().out)


def test_lshape_on_a_gmsh_file(demo):
    import firedrake as fd
    from oracle import Dense

    V = fd.FunctionSpace(fd.Mesh(str(GMSH_FILE)), "CG", 1)
    oracle = Dense(V)
    expected = oracle.norm(oracle.solve(0.6, fd.TestFunction(V) * fd.dx))
    assert demo("lshape", str(GMSH_FILE), "--s", "0.6")["norm"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("words", [[], ["--no-compress"]])
def test_the_papers_tables(demo, words):
    errors = demo("paper_tables", "--depth", "4", *words)
    assert [f"{each:.6g}" for each in errors["L-shape", 0.25]] == ["1.18473", "0.922409", "0.659965", "0.468283"]
    assert [f"{each:.6g}" for each in errors["L-shape", 0.75]] == ["0.862909", "0.354492", "0.115435", "0.0369013"]
    assert -np.diff(np.log2(errors["disc", 0.25])) == pytest.approx([0.66, 0.52, 0.50], abs=0.006)
    assert -np.diff(np.log2(errors["disc", 0.75])) == pytest.approx([1.69, 1.71, 1.65], abs=0.006)


@pytest.mark.parallel(2)
def test_the_papers_tables_in_parallel(demo):
    assert f"{demo('paper_tables', '--depth', '2', '--domain', 'L-shape')['L-shape', 0.25][1]:.6g}" == "0.922409"


@pytest.mark.parallel([1, 2])
def test_scaling(demo):
    results = demo("scaling", "--nodes", "300", "--cells", "32", "--rounds", "2")
    # The cut after 300 nodes takes sin(πs)/(πs) (Y/πK)^2s off λ⁻ˢ, and the exact solution has norm 1/2.
    lost = np.sin(np.pi / 4) / (np.pi / 4) * (10 / (300 * np.pi)) ** 0.5 * (2 * np.pi**2) ** 0.25
    assert results["norm"] == pytest.approx((1 - lost) / 2, rel=2e-3)
    assert results["difference"] < 2e-8


@pytest.mark.parallel([1, 2])
def test_heat(demo):
    errors = demo("heat", "--cells", "12")
    for name, order in ("backward Euler", 1), ("Crank-Nicolson", 2):
        assert np.log2(errors[name][-2] / errors[name][-1]) == pytest.approx(order, abs=0.05)
    assert max(errors["propagator"]) < 32 * 1e-8


@pytest.mark.parallel([1, 2])
def test_allen_cahn(demo):
    energies = demo("allen_cahn", "--cells", "24", "--steps", "40")
    assert (np.diff(energies) < 0).all()
    assert energies[0] == pytest.approx(0.25, abs=0.01) and energies[-1] < 0.15


@pytest.mark.parallel([1, 2])
def test_fitzhugh_nagumo(demo):
    results = demo("fitzhugh_nagumo", "--cells", "72", "--steps", "80")
    assert results["ratio"] == pytest.approx(2, abs=0.15) and results["angle"] == pytest.approx(30, abs=1)


@pytest.mark.parallel([1, 2])
def test_matern(demo):
    variances = demo("matern", "--cells", "48", "--kappa", "5", "--samples", "2", "--no-inlet", "--nu", "1.3", "2.4")
    for nu in 1.3, 2.4:
        assert variances[nu, "robin"] == pytest.approx([1] * 9, abs=0.25)
        assert variances[nu, "robin"][-1] == pytest.approx(1, abs=0.05)
    assert variances[2.4, "natural"][0] > 2


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_materns_inlet(demo):
    with pytest.warns(UserWarning, match="too narrow"):
        variances = demo("matern", "--cells", "48", "--kappa", "5", "--samples", "1", "--points", "3", "--nu", "1.3")
    assert variances[2.5, "inlet"][-1] < 0.1 and variances[2.5, "normalised inlet"] == pytest.approx([1] * 3, abs=0.15)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_kriging_on_two_ranks(demo):
    test_kriging(demo)


def test_kriging(demo):
    import firedrake as fd
    from dense_matern import exact_covariance
    from oracle import gather

    results = demo("kriging", "--cells", "10", "--points", "12", "--noise", "0.2", "--samples", "40")
    V = results["mean"].function_space()
    # The hat functions of a square grid whose diagonals fall to the right.
    x, y = (
        10 * (results["points"][:, [i]] - gather(fd.Function(V).interpolate(each)))
        for i, each in enumerate(fd.SpatialCoordinate(V.mesh()))
    )
    H = np.maximum(1 - np.max(np.abs([x, y, x + y]), axis=0), 0)
    posterior = np.linalg.inv(np.linalg.inv(exact_covariance(V, 1.5, 0.25)) + H.T @ H / 0.2**2)
    mean = posterior @ H.T @ results["data"] / 0.2**2
    assert gather(results["mean"]) == pytest.approx(mean, abs=1e-6)
    offsets = np.transpose([gather(each) - mean for each in results["samples"]])
    for rows, slack in (np.eye(V.dim()), 0.08), (H, 0.25):  # four standard errors
        white = np.linalg.solve(np.linalg.cholesky(rows @ posterior @ rows.T), rows @ offsets)
        assert np.mean(white**2) == pytest.approx(1, abs=slack)


def test_etdrk4(demo):
    errors = demo("etdrk4", "--cells", "10")
    orders = -np.diff(np.log2(errors))
    assert (np.diff(orders) > 0).all() and 3.8 < orders[-1] < 4.1


@pytest.mark.parallel([1, 2])
def test_cahn_hilliard(demo):
    history = demo("cahn_hilliard", "--cells", "20", "--steps", "6")
    assert (np.diff(history["energy"]) < 0).all() and history["energy"][-1] < 0.95 * history["energy"][0]
    assert np.ptp(history["mass"]) < 1e-7 and max(history["iterations"]) <= 25


@pytest.mark.parallel([1, 2])
def test_obstacle(demo):
    assert demo("obstacle", "--cells", "16") == pytest.approx(0.0538639, abs=2e-7)


def test_stokes(demo):
    import firedrake as fd

    mesh = fd.UnitSquareMesh(8, 8)
    W, (x, y) = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    w, jet = fd.Function(W), 100 * fd.exp(-100 * ((x - 0.35) ** 2 + (y - 0.6) ** 2))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) + q * fd.div(u) + 1e-10 * p * q - jet * v[0]) * fd.dx
    fd.solve(F == 0, w, fd.DirichletBC(W.sub(0), 0, "on_boundary"))
    assert demo("stokes", "--cells", "8", "--s", "1")["power"] == pytest.approx(
        fd.assemble(jet * u[0] * fd.dx), rel=1e-5
    )
    assert demo("stokes", "--cells", "12")["iterations"] <= 40


def test_porous_medium(demo):
    history = demo("porous_medium", "--cells", "20", "--steps", "5")
    assert np.ptp(history["mass"]) < 1e-7 * history["mass"][0]
    assert (np.diff(history["energy"]) < 0).all() and history["energy"][-1] < 0.8 * history["energy"][0]


def test_adaptive(demo):
    skip_on_the_previous_firedrake()
    results = demo("adaptive", "--finest", "64")
    assert results["error"] <= 1e-3 and results["gain"] >= 15


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("check", [test_stokes, test_porous_medium, test_etdrk4, test_adaptive])
def test_a_longer_one_on_two_ranks(check, demo):
    check(demo)


@pytest.mark.parallel([1, 2])
def test_recover_s(demo):
    assert demo("recover_s", "--cells", "16", "--noise", "0")[-1] == pytest.approx(0.63, abs=1e-5)


@pytest.mark.parametrize(
    "path", [path for path in sorted(DEMOS.glob("*.py")) if "def main" in path.read_text()], ids=lambda path: path.stem
)
def test_help(path, demo, capsys):
    with pytest.raises(SystemExit) as stop:
        demo(path.stem, "--help")
    assert stop.value.code == 0 and "--output" in capsys.readouterr().out


def test_petsc_options_on_a_real_command_line(tmp_path):
    command = [
        sys.executable,
        DEMOS / "lshape.py",
        "--level",
        "4",
        "-fraclap_ksp_type",
        "fgmres",
        "-fraclap_ksp_view",
        "-log_view",
    ]
    environment = {**os.environ, "PYTHONPATH": str(DEMOS.parent), "PETSC_OPTIONS": "-options_left 1"}
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout
    for words in "KSP Object: (fraclap_)", "fgmres + shared AMG", "FracLapSolve", "FracLapSetUp":
        assert words in printed
    assert "Option left" not in printed
