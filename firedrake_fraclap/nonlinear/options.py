"""The PETSc options of the equation solver."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import petsctools
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import DEFAULT_DIRECT_SOLVER_PARAMETERS

from ..discretisation.scalars import is_real_space

FRACTIONAL_PC = {"pc_type": "python", "pc_python_type": "firedrake_fraclap.FractionalPC"}
LEAST_ATOL = 1e-140
NO_NLEQERR = "the line search nleqerr cannot keep to bounds; use basic or bt"

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_linesearch_atol": 0.0,
    "snes_atol": 1e-120,  # near where the squares in a norm underflow
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",  # or else it stalls near 1e-9
    "ksp_atol": LEAST_ATOL,
    "ksp_max_it": 1000,
}
# PETSc's own LU takes any pivot below an absolute size for zero, and cannot put off one that is, as at a saddle point.
_PIVOTS = {"pc_factor_zeropivot": 0.0, "pc_factor_shift_type": "nonzero"}
_FACTORS = (
    petsctools.flatten_parameters({"pc_type": "lu", "pc_factor": dict(DEFAULT_DIRECT_SOLVER_PARAMETERS)}) | _PIVOTS
)
_REDUNDANT = petsctools.flatten_parameters({"pc_type": "redundant", "redundant": {"pc_type": "lu", **_PIVOTS}})
_TRUE_PRODUCTS = {
    "fieldsplit": ("fieldsplit_diag_use_amat", "fieldsplit_off_diag_use_amat"),
    "ksp": ("use_amat",),
    "composite": ("use_amat",),
}
_WITHOUT_ENTRIES = ("python", "fieldsplit", "composite", "ksp", "jacobi", "none")
_FAMILIES = {"vinewtonrsls": "vi", "newtontr": "tr"}  # how the options of a method start
_REFUSED = {
    ("snes_type", "vinewtonssls"): "needs the entries of the Jacobian; use vinewtonrsls, the default under bounds",
    ("snes_type", "fas"): "needs the operator on coarser meshes; use newtonls",
    ("pc_type", "patch"): "cannot be used bare; use pc_type python with firedrake.PatchPC",
    ("pc_type", "exotic"): "needs a structured grid; name another preconditioner, such as gamg",
}


def complete(
    given: Mapping[str, Any] | None, prefix: str | None, space: WithGeometry, *, assembled: bool, has_form: bool
) -> tuple[dict[str, Any], str]:
    """The user's options and those on the command line, over the defaults, and their prefix.

    ``assembled`` says that an ordinary form is at hand to precondition with, and ``has_form`` that it is the user's.
    """
    command_line = petsctools.OptionsManager({}, prefix, default_prefix="fractional")
    own = {**petsctools.flatten_parameters(dict(given or {})), **command_line.parameters}
    for key, value in own.items():
        for (name, refused), reason in _REFUSED.items():
            if key.endswith(name) and value == refused:
                raise ValueError(f"{value} ({key} in `solver_parameters`) {reason}")
    for key in {"snes_mf", "snes_mf_operator"} & own.keys():
        raise ValueError(
            f"{key} in `solver_parameters` is not supported; leave it out, for the Jacobian is matrix-free"
        )
    has_real = any(is_real_space(field) for field in space)
    options = {**_DEFAULTS, **_by_name(own, space)}
    if options["ksp_type"] == "preonly":  # it would not read its tolerances
        options["ksp_type"] = _DEFAULTS["ksp_type"]
    if has_real and options.get("pc_type", "python") not in _WITHOUT_ENTRIES:  # the matrix has none that PETSc can read
        options.update(FRACTIONAL_PC)
    if has_real:
        _check_factors_beside_real(options, space)
    if "pc_type" not in own and "pc_python_type" not in own and assembled and not has_real:
        is_serial_only = _FACTORS["pc_factor_mat_solver_type"] == "petsc" and space.comm.size > 1
        options = {**(_REDUNDANT if is_serial_only else _FACTORS), **options}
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
        if options["snes_linesearch_type"] == "nleqerr":
            raise ValueError(NO_NLEQERR)
        options = {**of_method("vinewtonrsls", options), **options}
    # The matrix that Firedrake assembles lacks the operators, so a preconditioner must multiply with the true one.
    for key, value in [] if assembled and has_form else list(options.items()):
        for name in _TRUE_PRODUCTS.get(value, ()) if key.endswith("pc_type") and isinstance(value, str) else ():
            options.setdefault(key.removesuffix("type") + name, True)
    return options, command_line.options_prefix


def of_method(kind: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that PETSc must read again when the solver's type changes to this one.

    Its default distance for an active bound is absolute. None is needed, for it puts the iterates on the bounds.
    """
    family = _FAMILIES.get(kind, kind)
    kept = {key: value for key, value in options.items() if key.startswith((f"snes_{family}_", "snes_linesearch_"))}
    return {"snes_vi_zero_tolerance": 0.0, **kept} if family == "vi" else kept


def _check_factors_beside_real(options: Mapping[str, Any], space: WithGeometry) -> None:
    """PETSc crashes if it is to factor a block that joins a field on ``"R"`` with others."""
    for key, value in options.items():
        if found := re.fullmatch(r"pc_fieldsplit_(\d+)_fields", key):
            are_real = [is_real_space(space[int(each)]) for each in str(value).split(",")]
            kind = options.get(f"fieldsplit_{found[1]}_pc_type", options.get("fieldsplit_pc_type", "none"))
            if len(are_real) > 1 and any(are_real) and kind not in _WITHOUT_ENTRIES:
                raise ValueError(f'{key} joins a field on "R" with others, which {kind} cannot take; split that off')


def _by_name(options: dict[str, Any], space: WithGeometry) -> dict[str, Any]:
    """Firedrake knows the block of a named field by that name alone. Here its number serves too."""
    if any(key.startswith("pc_fieldsplit_") and key.endswith("_fields") for key in options):
        return options
    renamed = {}
    for key, value in options.items():
        for index, field in enumerate(space):
            if field.name and key.startswith(start := f"fieldsplit_{index}_"):
                key = f"fieldsplit_{field.name}_{key.removeprefix(start)}"
        renamed[key] = value
    return renamed
