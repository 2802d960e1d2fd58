"""The user's PETSc options, and which kind of solver they ask for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import petsctools
from petsc4py import PETSc

AMG_PARAMETERS: dict[str, Any] = {"ksp_type": "cg", "pc_type": "gamg"}
"""``solver_parameters`` that select CG on the shared multigrid hierarchy, whatever the size of the problem."""

_OBSERVERS = ("ksp_view", "ksp_monitor", "ksp_converged_reason", "ksp_converged_rate", "ksp_error_if_not_converged")
_STOPPING = ("ksp_rtol", "ksp_atol", "ksp_convergence_test")
_SOLVER_FAMILIES = ("ksp_", "pc_", "mg_", "sub_")


class Options:
    """Solver parameters under one prefix, with the command line taking precedence as it does in Firedrake."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> None:
        self._manager = petsctools.OptionsManager(dict(parameters or {}), prefix, default_prefix="fraclap")
        self.prefix: str = self._manager.options_prefix
        self.given: dict[str, Any] = {
            k: v for k, v in self._manager.parameters.items() if k.startswith(_SOLVER_FAMILIES)
        }
        pc_type = self.given.get("pc_type")
        self.automatic = all(key.startswith(_OBSERVERS) for key in self.given)
        """Whether the choice between multigrid and factors is left to us."""
        self.direct = pc_type in ("lu", "cholesky") or (pc_type is None and self.given.get("ksp_type") == "preonly")
        self.multigrid = not self.direct and pc_type in (None, "gamg", "mg")
        self.own_stopping = any(key in self.given for key in _STOPPING)
        """Whether the user decides when a solve stops."""

    def summary(self) -> dict[str, str]:
        """The options that steer the solves, which must be equal on all ranks."""
        return {
            key: str(value)
            for key, value in self.given.items()
            if not isinstance(value, petsctools.options.AppContextKey)
        }

    def mentions(self, *starts: str) -> bool:
        """Whether the user gave an option that starts with one of these."""
        return any(key.startswith(starts) for key in self.given)

    def inserted(self) -> Any:
        """A context in which PETSc sees the user's options."""
        return self._manager.inserted_options()

    @contextmanager
    def completed(self, defaults: Mapping[str, Any], **overrides: Any) -> Iterator[None]:
        """Inside :meth:`inserted`, a context in which PETSc also sees ``defaults`` and, above all, ``overrides``."""
        database = PETSc.Options()
        added = {**{key: value for key, value in defaults.items() if key not in self.given}, **overrides}
        before = {key: database.getString(self.prefix + key) for key in added if self.prefix + key in database}
        try:
            for key, value in added.items():
                database[self.prefix + key] = value
            yield
        finally:
            for key in added:
                del database[self.prefix + key]
            for key, value in before.items():
                database[self.prefix + key] = value

    def configure(self, solver: PETSc.KSP | PETSc.PC) -> None:
        """Set a KSP or a PC from the options that PETSc sees now."""
        solver.setOptionsPrefix(self.prefix)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refuses `solver_parameters` {self.given}: {error}") from error


def private_options() -> Options:
    """Options for a solver that the user's settings must not reach."""
    return Options(None, "fraclap_internal_")
