"""The PETSc options of the equation solver: its defaults, and the tables of those that it replaces or refuses."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import petsctools
from firedrake.functionspaceimpl import WithGeometry

from ..compat.solver import GRAM_SCHMIDT_REFINEMENT, check_splits_of_jp, direct_solver_parameters
from ..discretisation.scalars import is_real_space

FRACTIONAL_PC = {"pc_type": "python", "pc_python_type": "firedrake_fraclap.FractionalPC"}
LEAST_ATOL = 1e-140
NO_NLEQERR = "the line search nleqerr cannot keep to bounds; use basic or bt"


class OptionRule(NamedTuple):
    """An ``option`` with one of these ``values``, or with any if none is listed, is replaced ``by`` another."""

    option: str
    values: tuple[str | None, ...]
    by: str
    reason: str


REPLACEMENTS = {
    "preonly": OptionRule("ksp_type", ("preonly",), "fgmres", "no preconditioner is an exact solve"),
    "linear": OptionRule("snes_type", ("ksponly",), "newtonls", "a linear equation is solved to the stopping test"),
    "bounds": OptionRule("snes_type", (), "vinewtonrsls", "the solve has bounds"),
    "direct": OptionRule("pc_type", ("lu", "cholesky"), "FractionalPC", "its matrix lacks the operator"),
    "multigrid": OptionRule(
        "pc_type", ("gamg", "hypre", "ml", "mg"), "FractionalPC", "its matrix has no second-order term"
    ),
    "unnamed": OptionRule(
        "pc_type", (None, "ilu", "icc", "bjacobi", "jacobi"), "FractionalPC", "PETSc's default would miss the operator"
    ),
    "real": OptionRule("pc_type", (), "FractionalPC", 'a matrix with a field on "R" has no entries to read'),
    "failed": OptionRule("pc_type", (), "FractionalPC", "the linear solves failed without the operator"),
}

_REFUSED = {
    ("snes_type", "vinewtonssls"): "needs the entries of the Jacobian; use vinewtonrsls, the default under bounds",
    ("snes_type", "fas"): "needs the operator on coarser meshes; use newtonls",
    ("pc_type", "patch"): "cannot be used bare; use pc_type python with firedrake.PatchPC",
    ("pc_type", "exotic"): "needs a structured grid; name another preconditioner, such as gamg",
}
_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_linesearch_atol": 0.0,
    "snes_atol": 1e-120,  # near where the squares in a norm underflow
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    GRAM_SCHMIDT_REFINEMENT: "refine_ifneeded",  # or else it stalls near 1e-9
    "ksp_atol": LEAST_ATOL,
    "ksp_max_it": 1000,
}
# PETSc's own LU takes any pivot below an absolute size for zero, and cannot put off one that is, as at a saddle point.
_LU = {"pc_type": "lu", "pc_factor_zeropivot": 0.0, "pc_factor_shift_type": "nonzero"}
_TRUE_PRODUCTS = {
    "fieldsplit": ("fieldsplit_diag_use_amat", "fieldsplit_off_diag_use_amat"),
    "ksp": ("use_amat",),
    "composite": ("use_amat",),
}
_WITHOUT_ENTRIES = ("python", "fieldsplit", "composite", "ksp", "jacobi", "none")


@dataclass
class Options:
    """A solver's ``parameters`` and ``prefix``. ``replaced`` has a line of ``snes_view`` for each replaced option."""

    parameters: dict[str, Any]
    prefix: str
    replaced: dict[str, str] = field(default_factory=dict)

    def replace(self, case: str, given: str | None, prefix: str | None = None) -> str:
        """Record that a row of ``REPLACEMENTS`` applies to the value ``given``, and return the new value."""
        option, _, by, reason = REPLACEMENTS[case]
        name = (prefix or "").removeprefix(self.prefix) + option
        self.replaced[name] = f"{name} {given or '(unset)'} is replaced by {by}, because {reason}"
        return by

    def with_own_prefix(self) -> Options:
        """Return a copy for another solver."""
        prefix = petsctools.OptionsManager({}, None, default_prefix="fractional").options_prefix
        return Options(self.parameters, prefix, dict(self.replaced))


def complete(
    given: Mapping[str, Any] | None, prefix: str | None, space: WithGeometry, *, assembled: bool, has_form: bool
) -> Options:
    """Return the user's options and those on the command line, over the defaults.

    ``assembled`` says that an ordinary form is at hand to precondition with, and ``has_form`` that it is the user's.
    """
    command_line = petsctools.OptionsManager({}, prefix, default_prefix="fractional")
    own = {**petsctools.flatten_parameters(dict(given or {})), **command_line.parameters}
    options, has_real = {**_DEFAULTS, **_by_name(own, space)}, any(map(is_real_space, space))
    _refuse_unsupported(options, space)
    if has_form and assembled and "pc_fieldsplit_diag_use_amat" not in options:
        check_splits_of_jp(options)
    result = Options(options, command_line.options_prefix)
    if options["ksp_type"] == "preonly":  # at once, for it would not read its tolerances
        options["ksp_type"] = result.replace("preonly", "preonly")
    if has_real and options.get("pc_type", "python") not in _WITHOUT_ENTRIES:
        result.replace("real", options["pc_type"])
        options.update(FRACTIONAL_PC)
    if "pc_type" not in own and "pc_python_type" not in own and assembled and not has_real:
        options.update({**_factors(space), **options})
    elif options.setdefault("pc_type", "python") == "python":
        options.setdefault("pc_python_type", FRACTIONAL_PC["pc_python_type"])
    if options["pc_type"] != "python":
        options.pop("pc_python_type", None)
    needs_no_entries = options["pc_type"] == "none" or FRACTIONAL_PC.items() <= options.items()
    entries = "nest" if has_real else "aij"
    options.setdefault("mat_type", "matfree" if needs_no_entries else entries)
    if assembled and not needs_no_entries and options["mat_type"] == "matfree":
        options.setdefault("pmat_type", entries)
    if options["snes_type"] == "vinewtonrsls":
        options.update(of_method("vinewtonrsls", options))
    # The matrix that Firedrake assembles lacks the operators, so a preconditioner must multiply with the true one.
    for key, value in [] if assembled and has_form else list(options.items()):
        for name in _TRUE_PRODUCTS.get(value, ()) if key.endswith("pc_type") and isinstance(value, str) else ():
            options.setdefault(key.removesuffix("type") + name, True)
    return result


def of_method(kind: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that PETSc must read again when the SNES changes to this type.

    PETSc's default distance for an active bound is absolute. None is needed, for it puts the iterates on the bounds.
    """
    family = {"vinewtonrsls": "vi", "newtontr": "tr"}.get(kind, kind)
    starts = f"snes_{family}_", "snes_linesearch_", "snes_convergence_test"
    kept = {key: value for key, value in options.items() if key.startswith(starts)}
    return {"snes_vi_zero_tolerance": 0.0, **kept} if family == "vi" else kept


def _factors(space: WithGeometry) -> dict[str, Any]:
    """Return the options of Firedrake's default LU, or of one on each rank if there is no parallel one."""
    direct = direct_solver_parameters()
    if direct["mat_solver_type"] == "petsc" and space.comm.size > 1:
        return petsctools.flatten_parameters({"pc_type": "redundant", "redundant": _LU})
    return petsctools.flatten_parameters({"pc_factor": direct}) | _LU


def _refuse_unsupported(options: Mapping[str, Any], space: WithGeometry) -> None:
    for key, value in options.items():
        for (name, refused), reason in _REFUSED.items():
            if key.endswith(name) and value == refused:
                raise ValueError(f"{value} ({key} in `solver_parameters`) {reason}")
        if key in ("snes_mf", "snes_mf_operator"):
            raise ValueError(
                f"{key} in `solver_parameters` is not supported; leave it out: the Jacobian is matrix-free"
            )
        if (found := re.fullmatch(r"pc_fieldsplit_(\d+)_fields", key)) and any(map(is_real_space, space)):
            are_real = [is_real_space(space[int(each)]) for each in str(value).split(",")]
            kind = options.get(f"fieldsplit_{found[1]}_pc_type", options.get("fieldsplit_pc_type", "none"))
            if len(are_real) > 1 and any(are_real) and kind not in _WITHOUT_ENTRIES:  # PETSc would crash
                raise ValueError(f'{key} joins a field on "R" with others, which {kind} cannot take; split that off')
    if options["snes_type"] == "vinewtonrsls" and options["snes_linesearch_type"] == "nleqerr":
        raise ValueError(NO_NLEQERR)


def _by_name(options: dict[str, Any], space: WithGeometry) -> dict[str, Any]:
    """Rename ``fieldsplit_0_…`` for a named field, whose block Firedrake knows by that name alone."""
    if any(key.startswith("pc_fieldsplit_") and key.endswith("_fields") for key in options):
        return options
    names = {f"fieldsplit_{index}_": f"fieldsplit_{each.name}_" for index, each in enumerate(space) if each.name}
    return {re.sub(r"^fieldsplit_\d+_", lambda old: names.get(old[0], old[0]), key): options[key] for key in options}
