"""The Jacobian of a chain, as a matrix-free PETSc matrix."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..discretisation.loads import Data, load_form
from ..discretisation.terminals import Field, among, terminals
from ..operations.operation import Operation
from ..operations.state import NOW, Moment
from ..parallel.collective import total
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from .chain import Chain, Link
from .context import Context


def local_values(field: Field) -> Array:
    """A copy of this rank's part of its PETSc vector."""
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


def set_values(field: Field, values: Array) -> Field:
    """The reverse."""
    with field.dat.vec_wo as vector:
        vector.array[:] = values
    return field


class Jacobian(Context):
    """The derivative of a chain's residual with respect to ``u``, with the identity on the ``fixed`` unknowns.

    It is the context of ``matrix``. What is local is assembled, so a product costs one ``apply`` for each link.
    """

    def __init__(self, chain: Chain, u: fd.Function) -> None:
        super().__init__()
        self.chain, self.space, self._u = chain, u.function_space(), u
        sizes = self.space.dof_dset.layout_vec.getSizes()
        self.fixed: NDArray[np.bool_] = np.zeros(sizes[0], dtype=bool)
        inputs = [u, *(link.result for link in chain.links)]
        self._nonlocal = any(link.settings_among(inputs) for link in chain.links)  # the operator depends on u
        self._residual = _Derivatives(chain.form, inputs)
        self._links = [
            _LinearLink(link, _Derivatives(load_form(link.u, link.data.state.system.forms), inputs))
            for link in chain.links
        ]
        self._sizes = sizes

    def create_matrix(self) -> PETSc.Mat:
        """A matrix with this context."""
        matrix = PETSc.Mat().createPython((self._sizes, self._sizes), self, comm=self.space.comm)
        return matrix.setUp()

    def update(self) -> None:
        """Linearise at the present values, for which the chain must be up to date."""
        self._residual.assemble()
        for link in self._links:
            link.update()

    def noise_floor(self) -> float:
        """The norm of what the operators' ``tol`` can put into the residual."""
        floor = 0.0
        for index, product in self._residual.products.items():
            if index:
                link = self.chain.links[index - 1]
                term = product(local_values(link.result))[~self.fixed]
                floor += link.data.state.settings.tol * float(total(self.space.comm, term @ term)) ** 0.5
        return floor

    def product(self, x: Array) -> Array:
        """With the derivative itself, whatever is fixed."""
        if self._nonlocal:
            return local_values(self.chain.tangent([(self._u, set_values(fd.Function(self.space), x))]))
        changes = [x]
        for link in self._links:
            changes.append(link.respond(link.load.push(changes, link.size)))
        return self._residual.push(changes, len(x))

    def transposed_product(self, y: Array) -> Array:
        """With its transpose."""
        if self._nonlocal:
            return local_values(self.chain.gradients([self._u], set_values(fd.Function(self.space), y))[0])
        adjoints: list[Array] = [np.zeros(len(y)), *(np.zeros(link.size) for link in self._links)]
        self._residual.pull(y, adjoints)
        for link in reversed(self._links):
            link.load.pull(link.respond(adjoints.pop()), adjoints)
        return adjoints[0]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = np.where(self.fixed, x.array_r, self.product(x.array_r * ~self.fixed))

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = np.where(self.fixed, x.array_r, self.transposed_product(x.array_r * ~self.fixed))

    def createSubMatrix(
        self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, target: PETSc.Mat | None
    ) -> PETSc.Mat:
        if target is not None:
            target.assemble()  # so that its preconditioner is updated
            return target
        first, _ = matrix.getOwnershipRange()
        block = SubMatrix(matrix, rows.getIndices() - first, columns.getIndices() - first)
        return PETSc.Mat().createPython((rows.getSizes(), columns.getSizes()), block, comm=matrix.comm).setUp()


class SubMatrix(Context):
    """The context of some local ``rows`` and ``columns`` of a ``whole`` matrix: a field, or an inactive set."""

    def __init__(self, whole: PETSc.Mat, rows: NDArray[np.integer], columns: NDArray[np.integer]) -> None:
        super().__init__()
        self.whole, self.rows, self.columns = whole, rows, columns
        self._product = Product(whole)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._product(self._embed(x, self.columns))[self.rows]

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._product.transposed(self._embed(x, self.rows))[self.columns]

    def _embed(self, x: PETSc.Vec, places: NDArray[np.integer]) -> Array:
        values = np.zeros(self.whole.getLocalSize()[0])
        values[places] = x.array_r
        return values


class _Derivatives:
    """The sparse matrices of a one-form's derivatives, by the position of the input."""

    def __init__(self, form: ufl.BaseForm, inputs: list[fd.Function]) -> None:
        present = [(index, each) for index, each in enumerate(inputs) if among(each, terminals(form))]
        forms = {index: expand_derivatives(fd.derivative(form, each)) for index, each in present}
        self._forms = {index: each for index, each in forms.items() if not (each == 0 or each.empty())}
        self._tensors: dict[int, fd.MatrixBase] = {}
        self.products: dict[int, Product] = {}

    def assemble(self) -> None:
        for index, form in self._forms.items():
            self._tensors[index] = fd.assemble(form, tensor=self._tensors.get(index))
            self.products[index] = Product(self._tensors[index].petscmat)

    def push(self, changes: list[Array], size: int) -> Array:
        """The form's change."""
        return sum((product(changes[index]) for index, product in self.products.items()), np.zeros(size))

    def pull(self, multiplier: Array, adjoints: list[Array]) -> None:
        """Add the gradients of ``form(multiplier)`` to ``adjoints``."""
        for index, product in self.products.items():
            adjoints[index] += product.transposed(multiplier)


@dataclass
class _LinearLink:
    """A link with the derivatives of its load, and its operator as it was at the last update."""

    link: Link
    load: _Derivatives
    moment: Moment = NOW
    operation: Operation | None = None

    @property
    def size(self) -> int:
        return self.link.result.dat.data_ro.size

    def update(self) -> None:
        self.load.assemble()
        with self.link.data.at(self.link.operand) as point:
            self.moment, self.operation = Moment(point.values, point.state.boundary_values), point.operation

    def respond(self, load: Array) -> Array:
        """``Lˢ M⁻¹ load`` on all degrees of freedom, which is a symmetric map."""
        assert self.operation is not None
        state = self.link.data.state
        with state.call(self.moment):
            boundary = state.system.boundary
            result = self.operation.evaluate(state.calculus, Data(load[boundary.free]), state.settings.tol)
        return boundary.join(result.vectors[0])
