"""The derivative of a one-form as a sparse matrix, block by block."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments, extract_type
from ufl.domain import extract_domains

from ..compat.storage import vector_layout
from ..discretisation.terminals import LIVE, among, terminals
from ..discretisation.watch import Watch
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from .fields import field_slices, local_values

_ROUNDING = 1e-12  # of a block's norm, below which its row sums are noise, whose changes mean nothing


def derivative(form: ufl.BaseForm, field: fd.Function) -> ufl.BaseForm | None:
    """The expanded derivative of a one-form, or ``None`` if that is zero."""
    if not among(field, terminals(form)):
        return None
    result = expand_derivatives(fd.derivative(form, field))
    return None if _is_zero(result) else result


class Sparse:
    """The derivative of ``form`` with respect to ``field``, with an AIJ matrix for each pair of fields that it joins.

    Blocks on ``"R"`` are AIJ too, for PyOP2's own have a wrong transposed product, and do not show their entries.
    """

    def __init__(self, form: ufl.BaseForm, field: fd.Function, parameters: Mapping[str, Any] | None) -> None:
        self.form, self._parameters, self._comm = derivative(form, field), parameters, field.comm
        self._slices = field_slices(form.arguments()[0].function_space()), field_slices(field.function_space())
        self.is_plain = self.form is None or isinstance(self.form, ufl.Form)
        """Whether it is made of integrals alone, which the derivative of an interpolation is not."""
        blocks = [] if self.form is None else split_form(self.form)
        self._forms = {index: each for index, each in blocks if not _is_zero(each)}
        self.row_fields, self.column_fields = ({index[side] for index in self._forms} for side in (0, 1))
        meshes = [] if self.form is None else extract_domains(self.form)
        self._watch = Watch([*terminals(self.form), *(mesh.coordinates for mesh in meshes)])
        self._tensors: dict[tuple[int, int], fd.MatrixBase] = {}
        self.blocks: dict[tuple[int, int], Product] = {}
        self._magnitudes: dict[tuple[int, int], Product] = {}

    def assemble(self) -> None:
        """Follow the present data."""
        if anywhere(self._comm, self._watch.changed(LIVE)):
            self._watch.forget()
            self.blocks = {index: Product(self._matrix(index)) for index in self._forms}
            self._magnitudes = {}
            self._watch.accept(LIVE)

    def __call__(self, x: Array, transposed: bool = False, magnitudes: bool = False) -> Array:
        """Its product with ``x``, or that of the ``magnitudes`` of its entries."""
        if magnitudes and not self._magnitudes:
            self._magnitudes = {index: Product(_absolute(block.mat)) for index, block in self.blocks.items()}
        rows, columns = self._slices
        result, x = np.zeros((columns if transposed else rows)[-1].stop), np.ascontiguousarray(x, dtype=float)
        for (i, j), block in (self._magnitudes if magnitudes else self.blocks).items():
            if transposed:
                result[columns[j]] += block.transposed(x[rows[i]])
            else:
                result[rows[i]] += block(x[columns[j]])
        return result

    @cached_property
    def second_order(self) -> set[int]:
        """The fields whose diagonal block differentiates both its test and its trial function."""
        return {i for (i, j), form in self._forms.items() if i == j and len(_differentiated(form)) == 2}

    def sizes(self) -> list[float]:
        """For each block, its norm and that of its product with a constant, which shows a term of lower order."""
        sizes = []
        for block in self.blocks.values():
            ones, product = block.mat.createVecs()
            ones.set(1.0)
            block.mat.mult(ones, product)
            norm = block.mat.norm(PETSc.NormType.FROBENIUS)
            sizes += [norm, product.norm() + _ROUNDING * norm]
        return sizes

    def _matrix(self, index: tuple[int, int]) -> PETSc.Mat:
        form = self._forms[index]
        test, trial = (argument.function_space() for argument in form.arguments())
        if trial.ufl_element().family() == "Real":
            return self._column(form)
        if test.ufl_element().family() == "Real":
            return self._column(fd.adjoint(form)).transpose(PETSc.Mat())
        self._tensors[index] = fd.assemble(
            form, tensor=self._tensors.get(index), mat_type="aij", form_compiler_parameters=self._parameters
        )
        return self._tensors[index].petscmat

    def _column(self, form: ufl.BaseForm) -> PETSc.Mat:
        """The matrix of a form whose trial function is on ``"R"``."""
        spaces = [argument.function_space() for argument in form.arguments()]
        load = fd.action(form, fd.Function(spaces[1], val=1.0))
        values = local_values(fd.assemble(load, form_compiler_parameters=self._parameters))
        pattern = np.arange(len(values) + 1, dtype=PETSc.IntType), np.zeros(len(values), dtype=PETSc.IntType)
        sizes = [vector_layout(space).getSizes() for space in spaces]
        return PETSc.Mat().createAIJ(sizes, csr=(*pattern, values), comm=self._comm)


def _differentiated(form: ufl.Form) -> set[int]:
    """The numbers of the arguments under a gradient. Until it is expanded, a block holds other blocks' terms too."""
    gradients = extract_type(expand_indices(expand_derivatives(form)), ufl.classes.Grad)
    return {argument.number() for each in gradients for argument in extract_arguments(each)}


def _is_zero(form: ufl.BaseForm) -> bool:
    return form == 0 or form.empty()


def _absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    pointers, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(pointers, columns, np.abs(values)), comm=matrix.comm)
