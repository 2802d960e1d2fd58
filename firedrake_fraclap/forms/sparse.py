"""The derivative of a one-form as a sparse matrix, block by block."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments, extract_type
from ufl.domain import extract_domains

from ..compat.blocks import assemble_aij, form_blocks
from ..discretisation.terminals import LIVE, among, terminals
from ..discretisation.watch import Watch
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from .fields import field_slices

_ROUNDING = 1e-12  # of a block's norm, below which its row sums are noise, whose changes mean nothing


class Sparse:
    """The derivative of the one-form ``form`` by ``field``, with an AIJ matrix for each pair of fields that it joins.

    It ``is_plain`` if it is made of integrals alone, which the derivative of an interpolation is not.
    """

    def __init__(self, form: ufl.BaseForm, field: fd.Function, parameters: Mapping[str, Any] | None) -> None:
        self._parameters, self._comm = parameters, field.comm
        self._slices = field_slices(form.arguments()[0].function_space()), field_slices(field.function_space())
        derivative = expand_derivatives(fd.derivative(form, field)) if among(field, terminals(form)) else 0
        self.form = None if _is_zero(derivative) else derivative
        self.is_plain = self.form is None or isinstance(self.form, ufl.Form)
        blocks = {} if self.form is None else form_blocks(self.form)
        self._forms = {index: each for index, each in blocks.items() if not _is_zero(each)}
        self.row_fields, self.column_fields = ({index[side] for index in self._forms} for side in (0, 1))
        meshes = [] if self.form is None else extract_domains(self.form)
        self._watch = Watch([*terminals(self.form), *(mesh.coordinates for mesh in meshes)])
        self._tensors: dict[tuple[int, int], fd.MatrixBase] = {}
        self.blocks: dict[tuple[int, int], Product] = {}
        self._magnitudes: dict[tuple[int, int], Product] = {}

    def assemble(self) -> None:
        """Assemble the blocks if their data has changed."""
        if anywhere(self._comm, self._watch.changed(LIVE)):
            self._watch.forget()
            for index, form in self._forms.items():
                matrix, self._tensors[index] = assemble_aij(form, self._tensors.get(index), self._parameters)
                self.blocks[index] = Product(matrix)
            self._magnitudes = {}
            self._watch.accept(LIVE)

    def __call__(self, x: Array, transposed: bool = False, magnitudes: bool = False) -> Array:
        """Return the product with ``x`` of the matrix, or of the ``magnitudes`` of its entries."""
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
        """Return the norms of each block and of its product with a constant, which shows a term of lower order."""
        sizes = []
        for block in self.blocks.values():
            ones, product = block.mat.createVecs()
            ones.set(1.0)
            block.mat.mult(ones, product)
            norm = block.mat.norm(PETSc.NormType.FROBENIUS)
            sizes += [norm, product.norm() + _ROUNDING * norm]
        return sizes


def _differentiated(form: ufl.Form) -> set[int]:
    """Return the numbers of the arguments under a gradient. Unexpanded, a block holds other blocks' terms too."""
    gradients = extract_type(expand_indices(expand_derivatives(form)), ufl.classes.Grad)
    return {argument.number() for each in gradients for argument in extract_arguments(each)}


def _is_zero(form: ufl.BaseForm) -> bool:
    return form == 0 or form.empty()


def _absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    pointers, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(pointers, columns, np.abs(values)), comm=matrix.comm)
