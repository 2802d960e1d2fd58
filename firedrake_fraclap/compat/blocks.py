"""Matrices that Firedrake does not make: AIJ blocks of a bilinear form, also on ``"R"``, and one from PETSc's."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from .releases import release, upstream_names
from .storage import vector_layout


def form_blocks(form: ufl.BaseForm) -> dict[tuple[int, int], ufl.BaseForm]:
    """Return the block of a bilinear form for each pair of fields."""
    with upstream_names("FractionalSolver"):
        from firedrake.formmanipulation import split_form
    return dict(split_form(form))


def assemble_aij(form: ufl.BaseForm, tensor: Any, parameters: Any) -> tuple[PETSc.Mat, Any]:
    """Assemble a block, and return it with the ``tensor`` for the next call.

    PyOP2's own blocks on ``"R"`` do not show their entries, and give a nested matrix a wrong transposed product.
    """
    test, trial = (argument.function_space() for argument in form.arguments())
    if trial.ufl_element().family() == "Real":
        column = fd.assemble(fd.action(form, fd.Function(trial, val=1.0)), form_compiler_parameters=parameters)
        sizes = [vector_layout(space).getSizes() for space in (test, trial)]
        values = column.dat.data_ro.ravel()[: sizes[0][0]]
        pattern = np.arange(len(values) + 1, dtype=PETSc.IntType), np.zeros(len(values), dtype=PETSc.IntType)
        return PETSc.Mat().createAIJ(sizes, csr=(*pattern, values), comm=test.comm), None
    if test.ufl_element().family() == "Real":
        return assemble_aij(fd.adjoint(form), None, parameters)[0].transpose(PETSc.Mat()), None
    tensor = fd.assemble(form, tensor=tensor, mat_type="aij", form_compiler_parameters=parameters)
    return tensor.petscmat, tensor


def firedrake_matrix(arguments: tuple[ufl.Argument, ...], matrix: PETSc.Mat) -> fd.MatrixBase:
    """Wrap a PETSc matrix. In Firedrake 2026.4, ``Matrix`` cannot take one."""
    if () < release("firedrake") < (2026, 10):
        return fd.AssembledMatrix(arguments, (), matrix)
    return fd.Matrix(arguments, matrix)


def meshes_of(form: ufl.BaseForm) -> list[fd.MeshGeometry]:
    """Return the meshes of a form. Before UFL 2026.2, ``extract_domains`` fails for a sum or an action of forms."""
    if isinstance(form, ufl.FormSum | ufl.Action | ufl.Adjoint):
        return list(dict.fromkeys(mesh for each in form.ufl_operands for mesh in meshes_of(each)))
    if isinstance(form, fd.Cofunction):
        return [field.mesh() for field in form.function_space()]
    return list(ufl.domain.extract_domains(form))
