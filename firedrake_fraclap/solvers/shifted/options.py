"""The user's PETSc options, and which kind of solver they ask for."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import petsctools
from petsc4py import PETSc

from ...compat.petsc import is_object_reference, not_yet_set

AMG_PARAMETERS: dict[str, Any] = {"ksp_type": "cg", "pc_type": "gamg"}
"""``solver_parameters`` that select a KSP for each shift, with CG on the shared GAMG hierarchy, at any size."""

_OBSERVERS = ("ksp_view", "ksp_monitor", "ksp_converged_reason", "ksp_converged_rate", "ksp_error_if_not_converged")
_OBSERVERS_OF_LANES = {"ksp_view", "ksp_monitor", "ksp_converged_reason", "ksp_error_if_not_converged"}
_STOPPING = ("ksp_rtol", "ksp_atol", "ksp_convergence_test")
_SOLVER_FAMILIES = ("ksp_", "pc_", "mg_", "sub_")
_MOST_LEVELS = 30
_ABSENT = object()


class Options:
    """Solver parameters under one prefix, with the command line taking precedence as it does in Firedrake."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> None:
        self._manager = petsctools.OptionsManager(not_yet_set(parameters, prefix), prefix, default_prefix="fraclap")
        self.prefix: str = self._manager.options_prefix
        self.everything = everything = self._manager.parameters
        self.given: dict[str, Any] = {key: everything[key] for key in everything if key.startswith(_SOLVER_FAMILIES)}
        pc_type = self.given.get("pc_type")
        steering = {key for key in self.given if not key.startswith(_OBSERVERS)}
        self.automatic = not steering
        """Whether the choice of solver is left to us."""
        self.lanes = set(self.given) <= _OBSERVERS_OF_LANES
        """Whether no option asks for a KSP that solves one system."""
        self.direct = pc_type in ("lu", "cholesky") or (pc_type is None and self.given.get("ksp_type") == "preonly")
        self.multigrid = not self.direct and pc_type in (None, "gamg", "mg")
        self.levels_from_space = not self.direct and pc_type != "gamg"
        """Whether lower degrees and coarser meshes may come before GAMG's levels."""
        self.tunes_cycle = self.mentions("mg_", "pc_mg_")
        self.most_levels = _level_count(self.given.get("pc_mg_levels", _MOST_LEVELS))
        self.own_stopping = any(key in self.given for key in _STOPPING)
        """Whether the user decides when a solve stops."""
        self.natural_norm = (
            self.given.get("ksp_type", "cg") == "cg"
            and not self.own_stopping
            and not self.mentions("ksp_norm_type", "ksp_pc_side")
        )
        """Whether the KSP is CG, and may stop on its natural norm."""
        self.plain_factors = (
            steering <= {"ksp_type", "pc_type", "pc_factor_mat_solver_type", "pc_factor_mat_ordering_type"}
            and self.given.get("ksp_type", "preonly") == "preonly"
            and not any(key.startswith("mat_") and key != "mat_type" for key in everything)
        )
        """Whether no option can make a direct solve inexact."""

    @property
    def limit_on_accuracy(self) -> str:
        """The likely cause of an error bound that stays above ``tol``, in words."""
        if self.own_stopping:
            return "ksp_rtol or ksp_atol in `solver_parameters`, or rounding,"
        if self.direct and not self.plain_factors:
            return "the inexact factorisation that `solver_parameters` ask for, or rounding,"
        return "rounding"

    def summary(self) -> dict[str, str]:
        """Return the options that steer the solves, which must be equal on all ranks."""
        return {key: str(value) for key, value in self.given.items() if not is_object_reference(value)}

    def mentions(self, *starts: str) -> bool:
        """Return whether the user gave an option that starts with one of these prefixes."""
        return any(key.startswith(starts) for key in self.given)

    def inserted(self) -> AbstractContextManager[None]:
        """Return a context in which PETSc sees the user's options."""
        return self._manager.inserted_options()

    def completed(self, defaults: Mapping[str, Any], **overrides: Any) -> AbstractContextManager[None]:
        """Return a context, for use inside :meth:`inserted`, that adds missing ``defaults`` and all ``overrides``."""
        missing = {key: value for key, value in defaults.items() if key not in self.given}
        return changed(self.prefix, {**missing, **overrides})

    def without(self, *starts: str) -> AbstractContextManager[None]:
        """Return a context, for use inside :meth:`inserted`, that hides the options with these prefixes."""
        return changed(self.prefix, {key: _ABSENT for key in self.given if key.startswith(starts)})

    def configure(self, solver: PETSc.KSP | PETSc.PC) -> None:
        """Set a KSP or a PC from the options that PETSc sees now."""
        solver.setOptionsPrefix(self.prefix)
        with self.blamed():
            solver.setFromOptions()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an error inside PETSc into a ``ValueError`` that names the user's options."""
        try:
            yield
        except PETSc.Error as error:
            raise ValueError(f"PETSc refuses `solver_parameters` {self.given}: {error}") from error


@contextmanager
def changed(prefix: str, changes: Mapping[str, Any]) -> Iterator[None]:
    """Set these options in PETSc's database, and restore the old values afterwards."""
    database = PETSc.Options(prefix)

    def write(values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            if value is _ABSENT:
                del database[key]
            else:
                database[key] = value

    before = {key: database.getString(key) if key in database else _ABSENT for key in changes}
    try:
        write(changes)
        yield
    finally:
        write(before)


def _level_count(given: Any) -> int:
    if not str(given).isdigit() or not int(given):
        raise ValueError(f"pc_mg_levels in `solver_parameters` must be a positive integer, not {given!r}")
    return int(given)
