"""Python functions inside PETSc: linear maps as matrices, and a guard against their exceptions.

PETSc may destroy a context while it collects its garbage, and on several ranks it then never frees the PETSc objects
that the context owns. So the maps given here must refer to their owner weakly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from ..compat.storage import vector_layout
from ..forms.fields import Indices, embedded
from ..quadrature.rule import Array

Map = Callable[[Array, bool], Array]
"""The product with a matrix, or with its transpose if the flag is set."""

Blocks = Callable[[PETSc.IS, PETSc.IS, PETSc.Mat | None], PETSc.Mat | None]
"""A better matrix for some rows and columns of the whole, if there is one. It updates the last if that is given."""


def shell(space: WithGeometry, product: Map, blocks: Blocks | None = None) -> PETSc.Mat:
    """Return the square matrix of a map on a space."""
    layout = vector_layout(space)
    everything = np.arange(layout.getLocalSize())
    context = Shell(product, blocks, layout.getOwnershipRange(), everything, everything)
    sizes = layout.getSizes(), layout.getSizes()
    return PETSc.Mat().createPython(sizes, context, comm=space.comm).setUp()


def is_shell(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix was made by :func:`shell`, or is a block of one."""
    return matrix.getType() == "python" and isinstance(matrix.getPythonContext(), Shell)


class Shell:
    """The context of some local ``rows`` and ``columns`` of a map, of which this rank owns the range ``owned``."""

    def __init__(
        self, product: Map, blocks: Blocks | None, owned: tuple[int, int], rows: Indices, columns: Indices
    ) -> None:
        self._product, self._blocks, self._owned, self.rows, self.columns = product, blocks, owned, rows, columns

    def embed(self, x: PETSc.Vec, places: Indices) -> Array:
        """Return a whole local vector with these values at these places, and zero elsewhere."""
        return embedded(self._owned[1] - self._owned[0], places, x.array_r)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._product(self.embed(x, self.columns), False)[self.rows]

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._product(self.embed(x, self.rows), True)[self.columns]

    def createSubMatrix(
        self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, target: PETSc.Mat | None
    ) -> PETSc.Mat:
        places = [
            self.rows[rows.getIndices() - matrix.getOwnershipRange()[0]],
            self.columns[columns.getIndices() - matrix.getOwnershipRangeColumn()[0]],
        ]
        if self._blocks is not None:
            better = self._blocks(self._in_whole(places[0], rows), self._in_whole(places[1], columns), target)
            if better is not None:
                return better
        if target is not None:
            target.assemble()  # so that its preconditioner is updated
            return target
        context = Shell(self._product, self._blocks, self._owned, *places)
        return PETSc.Mat().createPython((rows.getSizes(), columns.getSizes()), context, comm=matrix.comm).setUp()

    def _in_whole(self, places: Indices, given: PETSc.IS) -> PETSc.IS:
        indices = PETSc.IS().createGeneral((self._owned[0] + places).astype(PETSc.IntType), comm=given.comm)
        indices.setBlockSize(given.getBlockSize())
        return indices


class Guard:
    """Keeps exceptions out of PETSc, which would leave its vectors locked. After one, all calls give NaN to stop it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.error: BaseException | None = None

    def __call__(self, function: Callable[..., Array | None], *arguments: object, size: int | None = None) -> Array:
        """Return the function's result: a whole local vector, or one of this ``size``."""
        try:
            if self.error is None:
                return function(*arguments)  # type: ignore[return-value]
        except BaseException as error:
            self.keep(error)
        return np.full(self._size if size is None else size, np.nan)

    def keep(self, error: BaseException) -> None:
        """Keep the first ``error``, out of petsc4py's wrappers. An interrupt wins, whatever error it has caused."""
        causes = [error]
        while (cause := causes[-1].__cause__) is not None and cause not in causes:
            causes.append(cause)
        interrupt = next((each for each in causes if not isinstance(each, Exception)), None)
        original = next((each for each in causes if not isinstance(each, PETSc.Error)), causes[-1])
        self.error = interrupt or self.error or original
