"""The derivative of a chain with respect to its unknown, on local vectors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments, extract_type

from ..compat.blocks import assemble_aij, form_blocks, meshes_of
from ..discretisation.terminals import LIVE, Watch, among, terminals
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from .chain import Chain
from .fields import Components, field_slices
from .operator_call import OperatorCall, Response

_CANCELLED = 1e-4  # a term counts as at least this share of what it would be if nothing in it cancelled

Responses = dict[OperatorCall, Response]
"""The response of each operator call in a residual or in a product."""
_ROUNDING = 1e-12  # of a block's norm, below which its row sums are noise, whose changes mean nothing


class Jacobian:
    """``J = J₀ + Σ C Lˢ M⁻¹ D``, where ``D`` is the derivative of a call's load and ``C`` that by its result.

    These are assembled, as is ``J₀``, the derivative with the results held fixed. So a product applies each operator
    once, and differentiates it too if its coefficients depend on the unknown. There are no boundary conditions.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.calls, self.space = chain, chain.calls, chain.u.function_space()
        self.components = Components(self.space)
        self._inputs = inputs = [chain.u, *(call.result for call in self.calls)]
        # Row k has the derivatives of call k's load by the inputs before it, and the last row those of the residual.
        self.loads = [
            [AssembledDerivative(call.load, each, None) for each in inputs[: k + 1]]
            for k, call in enumerate(self.calls)
        ]
        self.local, *self.outputs = (AssembledDerivative(chain.plain_form, each, chain.compiler) for each in inputs)
        self._matrices = [self.local, *self.outputs, *(each for row in self.loads for each in row)]

    def update(self) -> None:
        """Linearise at the present values, for which the chain must be up to date."""
        for matrix in self._matrices:
            matrix.assemble()

    @cached_property
    def is_constant(self) -> bool:
        """Whether the equation is linear."""
        read = terminals(*(each.form for each in self._matrices))
        return not any(among(each, read) for each in self._inputs) and not any(call.is_nonlinear for call in self.calls)

    def local_form(self) -> ufl.BaseForm:
        """Return ``J₀``, or a zero form if there is none or Firedrake's solver cannot take it."""
        if self.local.form is not None and self.local.is_plain:
            return self.local.form
        trial, test = fd.TrialFunctions(self.space)[0], fd.TestFunctions(self.space)[0]
        return fd.Constant(0.0) * fd.inner(trial, test) * fd.dx(self.space[0].mesh())

    def signature(self) -> Array:
        """Return positive numbers that change with the Jacobian: the sizes of its blocks and of its operators."""
        sizes = [size for matrix in self._matrices for size in matrix.sizes()]
        return np.array([*sizes, *(gain for call in self.calls for gain in call.gains)])

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        """Return ``J x`` or ``Jᵀ x``, to the operators' tolerance."""
        return self.product(x, transposed, tol=0.0)[0]

    def product(self, x: Array, transposed: bool, tol: float) -> tuple[Array, Responses]:
        """Return ``J x`` or ``Jᵀ x``, and the operators' responses in it, to their tolerance or a looser ``tol``."""
        result, responses = self.local(x, transposed), Responses()

        def respond(call: OperatorCall, load: Array) -> Array:
            responses[call] = call.respond(load, tol, None if transposed or call.part is None else x[call.part.places])
            if call.is_nonlinear and transposed:
                result[:] += call.pull_settings(load)
            values = responses[call].values
            return values + call.push_settings(x) if call.is_nonlinear and not transposed else values

        through = self._through_calls(x, respond, transposed, magnitudes=False)
        return result + through, responses

    def local_sizes(self, x: Array, transposed: bool) -> tuple[Array, Array]:
        """Return ``|J₀ xⱼ|`` and ``1e-4 |J₀| |xⱼ|``, for the part ``xⱼ`` of ``x`` in each component."""
        parts = [x * (self.components.labels == label) for label in range(len(self.components.parts))]
        uncancelled = [self.local(np.abs(part), transposed, magnitudes=True) for part in parts]
        return np.abs([self.local(part, transposed) for part in parts]), _CANCELLED * np.array(uncancelled)

    def operator_sizes(self, responses: Responses, transposed: bool) -> Array:
        """Return ``Σ |C| |z|``, for the operators' responses ``z``."""
        return self._leaving_calls(lambda call: np.abs(responses[call].values), transposed)

    def noise(self, responses: Responses, transposed: bool) -> Array:
        """Return ``Σ |C| n``: what the operators' ``tol`` can put into each row."""
        return self._leaving_calls(lambda call: responses[call].noise, transposed)

    def spread(self, errors: Array, responses: Responses, transposed: bool) -> Array:
        """Return about the most that these errors in the unknowns, and those of the operators, put into each row."""
        return self._magnitudes(
            errors, lambda call, load: responses[call].error + call.amplify(load, roughest=True), transposed
        )

    def row_sizes(self, magnitudes: Array, transposed: bool) -> Array:
        """Return the size of each row's terms, if nothing cancels, for smooth unknowns of these magnitudes."""
        return self._magnitudes(magnitudes, lambda call, load: call.amplify(load, roughest=False), transposed)

    def entered_fields(self, transposed: bool) -> set[int]:
        """Return the fields whose equations an operator enters or, if ``transposed``, that enter an operator."""
        each = [row[0].column_fields for row in self.loads] if transposed else [C.row_fields for C in self.outputs]
        return set().union(*each)

    def is_local(self, rows: set[int], columns: set[int]) -> bool:
        """Return whether the block of these fields surely holds no operator."""
        is_read = columns & self.entered_fields(transposed=True) or any(call.is_nonlinear for call in self.calls)
        return not (is_read and rows & self.entered_fields(transposed=False))

    def _through_calls(
        self, x: Array, respond: Callable[[OperatorCall, Array], Array], transposed: bool, magnitudes: bool
    ) -> Array:
        """Return ``Σ C respond(D x)`` or its transpose. One call may feed another."""
        responses: dict[int, Array] = {}
        result, indices = np.zeros(len(x)), range(len(self.calls))
        for k in reversed(indices) if transposed else indices:
            first, last = (self.outputs[k], self.loads[k][0]) if transposed else (self.loads[k][0], self.outputs[k])
            load = first(x, transposed, magnitudes)
            for other, response in responses.items():
                load += self.loads[max(k, other)][min(k, other) + 1](response, transposed, magnitudes)
            responses[k] = respond(self.calls[k], load)
            result += last(responses[k], transposed, magnitudes)
        return result

    def _magnitudes(self, x: Array, respond: Callable[[OperatorCall, Array], Array], transposed: bool) -> Array:
        return self.local(x, transposed, magnitudes=True) + self._through_calls(x, respond, transposed, magnitudes=True)

    def _leaving_calls(self, values: Callable[[OperatorCall], Array], transposed: bool) -> Array:
        matrices = [row[0] for row in self.loads] if transposed else self.outputs
        terms = (each(values(call), transposed, True) for each, call in zip(matrices, self.calls, strict=True))
        return sum(terms, np.zeros(len(self.components.labels)))


class AssembledDerivative:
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
        meshes = [] if self.form is None else meshes_of(self.form)
        self._watch = Watch(self.form, *(mesh.coordinates for mesh in meshes))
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
