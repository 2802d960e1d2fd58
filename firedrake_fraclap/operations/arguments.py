"""Checks of the operator's plain arguments. None of them communicates."""

from __future__ import annotations

import pkgutil
from collections.abc import Iterable, Mapping

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..checks import positive_integer, real_number
from ..discretisation.scalars import Scalar, scalar
from ..parallel.ensemble import Communicators
from ..quadrature.rule import Rule

LARGEST_POWER = 20.0
LEAST_TOL = 1e-10
SAME_POWER = 1e-14  # the most that rounding puts between two ways to write one

_LARGEST_PHI = 100  # 1/k! must stay a float
_NEED_A_MESH = ("patch", "exotic")


def power(name: str, value: Scalar) -> float:
    """Return the present value of a power, which must be positive."""
    s = scalar(name, value)
    if s <= 0:
        raise ValueError(f"{name} must be positive, not {s}; solve gives the power -s and apply the power +s")
    if s > LARGEST_POWER:
        raise ValueError(f"{name} = {s} is over the limit of {LARGEST_POWER:g}; apply a lower power repeatedly")
    return s


def signed_power(_name: str, value: Scalar) -> float:
    """Return the present value of the power in ``A(u, power)``, which may be negative."""
    p = scalar("power", value)
    if not 0 < abs(p) <= LARGEST_POWER:
        raise ValueError(f"power must lie between -{LARGEST_POWER:g} and {LARGEST_POWER:g} and not be 0, but is {p}")
    return p


def non_negative(name: str, value: Scalar) -> float:
    """Return the present value of a step size or a height."""
    number = scalar(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number}")
    return number


def phi_index(name: str, value: Scalar) -> int:
    """Return the checked index ``k`` of ``φ_k``."""
    k = positive_integer(name, value)
    if k > _LARGEST_PHI:
        raise ValueError(f"{name} = {k} is over the limit of {_LARGEST_PHI}")
    return k


def is_sequence(value: object) -> bool:
    """Return whether ``value`` holds several numbers rather than one."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, (str, ufl.core.expr.Expr))
        and getattr(value, "ndim", 1) > 0
    )


def tolerance(value: object) -> float:
    """Return ``tol`` as a float, after checking its range."""
    tol = real_number("tol", value)
    if not LEAST_TOL <= tol <= 1e-2:
        raise ValueError(f"tol must lie between 1e-10 and 1e-2, not {tol}")
    return tol


def group_count(value: object, ranks: int) -> int | None:
    """Return the checked number of ``groups``, or ``None`` for the default."""
    if value is None:
        return None
    groups = positive_integer("groups", value)
    if groups > ranks:
        raise ValueError(
            f"groups = {groups} is more than the {ranks} rank(s) of the mesh; use fewer groups or more ranks"
        )
    return groups


def communicators(comm: MPI.Intracomm, ensemble: object) -> Communicators:
    """Return the communicators of an operator on a mesh, which may belong to a member of an ensemble."""
    if isinstance(ensemble, fd.Ensemble):
        return Communicators(comm, ensemble.ensemble_comm, ensemble.global_comm, owner=ensemble)
    return Communicators(comm, MPI.COMM_SELF, comm)


def check_ensemble(ensemble: object, comm: MPI.Intracomm) -> None:
    """Raise unless there is no ensemble, or the mesh lives on its spatial communicator."""
    if ensemble is None:
        return
    if not isinstance(ensemble, fd.Ensemble):
        raise TypeError(f"ensemble must be a Firedrake Ensemble, not {type(ensemble).__name__}")
    if MPI.Comm.Compare(comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("the mesh does not live on the ensemble; build it with comm=ensemble.comm")


def check_rule(rule: object, s: float) -> None:
    """Raise unless ``rule`` is absent or a rule for ``s``."""
    if rule is None:
        return
    if not isinstance(rule, Rule):
        raise TypeError(f"quadrature must be a BesselQuadrature, not {type(rule).__name__}")
    if rule.s is None or abs(rule.s - s) > SAME_POWER:
        raise ValueError(f"quadrature was made for s = {rule.s}, but s is {s}; make a rule for this s, or leave it out")


def check_options(parameters: object, prefix: object) -> None:
    """Raise unless these can be ``solver_parameters`` and ``options_prefix``."""
    is_options = isinstance(parameters, Mapping) and all(isinstance(key, str) for key in parameters)
    if not (parameters is None or is_options):
        raise TypeError(f"solver_parameters must be a dictionary of PETSc options, not {parameters!r:.60}")
    if not (prefix is None or isinstance(prefix, str)):
        raise TypeError(f"options_prefix must be a string, not {type(prefix).__name__}")


def check_preconditioners(options: Mapping[str, object]) -> None:
    """Raise for a preconditioner that needs Firedrake's solver, without which it would end the process."""
    for key, value in options.items():
        if key.endswith("pc_python_type"):
            refused = _is_firedrake_pc(value)
        else:
            refused = key.endswith("pc_type") and value in _NEED_A_MESH
        if refused:
            raise ValueError(
                f"{value} ({key} in `solver_parameters`) needs a form and a mesh from one of Firedrake's solvers, but "
                "would get a bare matrix here; name an algebraic preconditioner, such as gamg, hypre or cholesky"
            )


def _is_firedrake_pc(name: object) -> bool:
    try:
        kind = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError):
        return False  # PETSc knows more ways to find a class, and says so if it cannot
    return isinstance(kind, type) and issubclass(kind, fd.PCSNESBase)


def check_out(out: object, V: WithGeometry) -> None:
    """Raise unless ``out`` is absent or can take a result."""
    if out is None:
        return
    if not isinstance(out, fd.Function):
        raise TypeError(f"out must be a Function on V, not {type(out).__name__}")
    if out.function_space() != V:
        raise ValueError("out lives on another space or mesh; pass a Function on the operator's V")
