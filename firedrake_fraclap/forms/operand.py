"""``A(u)``: the operator as an operand in UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from math import prod
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.external_operators import AbstractExternalOperator, assemble_method
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..adjoint.call import Call
from ..adjoint.derivatives import Pullback, tangents
from ..adjoint.linearisation import Linearisation
from ..adjoint.sources import NO_SECOND_DERIVATIVE
from ..checks import warn
from ..compat.blocks import firedrake_matrix
from ..compat.patches.components import tie_to_whole
from ..compat.patches.lhs_rhs import LinearInArguments
from ..compat.storage import Field, Terminal, copy_of, vector_layout
from ..discretisation.forms import Forms
from ..discretisation.loads import Source, check_expression, check_source
from ..discretisation.scalars import is_real_function, scalar
from ..discretisation.terminals import LIVE, Values, has_arguments, terminals
from ..operations.powers import Apply
from ..operations.state import NOW, Snapshot, State
from ..parallel.collective import anywhere, collectively
from .fields import entries_of, local_values, set_values, tensor
from .marker import NO_DERIVATIVE, Marker, record_of

_LARGEST_FULL = 1500
_FULL = (
    "the Jacobian of A(u) is being assembled as a full matrix, column by column. That is slow, and PETSc fails unless "
    "the form has a term in u beside it; use FractionalSolver, or solver_parameters=MATFREE_PARAMETERS"
)
_NOT_LINEAR = (
    "Firedrake cannot assemble A of a trial function, or use it under nonzero boundary data; use FractionalSolver"
)


class OperatorData:
    """The state and the operation that the UFL nodes of one operator share.

    ``settings`` are the Functions and Constants that ``L`` and ``s`` depend on. A node holds them beside ``u``, so
    that UFL and the tape see them, and can replace and differentiate them. The ``marker`` stands for the rest.
    """

    def __init__(self, state: State, operation: Apply) -> None:
        self.state, self.operation = state, operation
        mesh = state.system.V.mesh()
        everything = Call(state, operation, None).settings
        self.settings = [each for each in everything if isinstance(each, Terminal) and each is not mesh.coordinates]
        functions = [each for each in self.settings if isinstance(each, fd.Function)]
        self.marker = Marker.live(mesh, lambda: Call(state, operation, None), seen=functions)
        self.snapshot, self.power = NOW, scalar("s", operation.s)  # as last evaluated

    def __repr__(self) -> str:
        return "FracLap"  # a form's text must be the same on all ranks

    def node(self, u: Expr) -> FractionalOperand:
        """Return ``A(u)``, with one packed operand: UFL finds no mesh for an external operator with several."""
        for each in terminals(u):
            tie_to_whole(each)
        operand = ufl.as_vector([entry for each in (u, *self.settings, self.marker) for entry in entries_of(each)])
        kind = LinearOperand if has_arguments(u) else FractionalOperand
        return kind(operand, function_space=self.state.system.V, operator_data=self)

    def unpack(self, vector: Expr) -> tuple[Expr, list[Expr], Expr]:
        """Return ``u``, the settings and the marker from a node's operand, or from a change of that operand."""
        shapes = [self.state.system.V.value_shape, *(each.ufl_shape for each in self.settings), ()]
        entries = iter(entries_of(vector))
        u, *settings, marker = (tensor(list(islice(entries, prod(shape))), shape) for shape in shapes)
        return u, settings, marker

    def source(self, u: Expr, values: Values) -> Source:
        """Return an expression as a checked source, under the mass form with these values."""
        with collectively(self.state.comms.world):
            return check_source("u", u, self.state.system.forms.at(values))

    def restored(self, operand: Expr) -> tuple[Values, Values]:
        """Return the replacements of the settings in a node's operand, and those that make its ``u`` agree.

        The tape restores the Functions in an operand, but neither its Constants nor a change that it has not seen.
        """
        _, settings, marker = self.unpack(operand)
        pairs = [(live, like(live, given)) for live, given in zip(self.settings, settings, strict=True)]
        if (record := record_of(marker)) is None:
            return Values(pairs), LIVE
        hidden, seen = record.untracked(record.pairs), [(live, given) for live, given in pairs if given is not live]
        followed = record.untracked(seen)
        stale = [(given, value) for (_, given), (_, value) in zip(seen, followed, strict=True)]
        return Values([*hidden, *followed]), Values([*hidden, *stale])

    @contextmanager
    def at(self, operand: Expr) -> Iterator[Linearisation]:
        """Yield the call in the state that a node's operand describes."""
        u, _, marker = self.unpack(operand)
        record, (values, corrected) = record_of(marker), self.restored(operand)
        u = corrected(u)
        call = (Call(self.state, self.operation, None) if record is None else record.call).on(self.source(u, values))
        live_boundary = record is None and all(values(each) is each for each in call.in_boundary)
        with call.at(values, live_boundary):
            point = Linearisation(call, values)
            self.snapshot, self.power = Snapshot(values, self.state.boundary_values), point.operation.power  # type: ignore[attr-defined]
            yield point


class FractionalOperand(AbstractExternalOperator):
    """``Lˢ u``. Its one operand packs ``u`` and what the operator depends on."""

    operator_data: OperatorData

    @property
    def u(self) -> Expr:
        """The expression that the operator acts on."""
        return self.operator_data.unpack(self.ufl_operands[0])[0]

    def assemble(self, assembly_opts: Any = None) -> Any:
        if sum(self.derivatives) > 1:
            raise NotImplementedError(NO_SECOND_DERIVATIVE)
        return super().assemble(assembly_opts)

    @assemble_method(0, (0,))
    def _value(self, **kwargs: Any) -> fd.Function:
        with self.operator_data.at(self.ufl_operands[0]) as point:
            return point.call.results(point.values)[0]

    # Firedrake files a slot that holds an expression under None, even if a test or trial function is in it.
    @assemble_method(1, (0, None))
    @assemble_method(1, (1, None))
    @assemble_method(1, (None, None))
    def _derivative(self, **kwargs: Any) -> Any:
        dual, direction = self.argument_slots()
        if len(self.arguments()) == 1:
            return self._gradient(dual, direction) if isinstance(dual, fd.Cofunction) else self._tangent(direction)
        (argument,) = extract_arguments(direction)
        warn(_FULL, UserWarning)
        if argument.number() == 0:
            return _full_matrix(self.arguments(), lambda adjoint: self._gradient(adjoint, direction))
        return _full_matrix(self.arguments(), lambda step: self._tangent(ufl.replace(direction, {argument: step})))

    def _tangent(self, direction: Expr) -> fd.Function:
        data = self.operator_data
        u, changes = self._changes(direction)
        with data.at(self.ufl_operands[0]) as point:
            directions = [(live, like(live, change)) for live, change in changes]
            return tangents(point, directions, data.source(u, point.values))[0]

    def _gradient(self, adjoint: fd.Cofunction, direction: Expr) -> fd.Cofunction:
        u, changes = self._changes(direction)
        if not all(isinstance(change, ufl.Argument) for _, change in changes):
            raise NotImplementedError("A(u) has no gradient through an expression that replaces its data")
        gradient = fd.Cofunction(extract_arguments(direction)[0].function_space().dual())
        with self.operator_data.at(self.ufl_operands[0]) as point:
            pullback = Pullback(point, [adjoint])
            for term in pullback.gradients([live for live, _ in changes]):
                gradient += term
            if not isinstance(u, Zero):
                test, trial = point.forms.mass.arguments()
                gradient += fd.assemble(ufl.replace(point.forms.mass, {test: pullback.response, trial: u}))
        return gradient

    def _changes(self, direction: Expr) -> tuple[Expr, list[tuple[Terminal, Expr]]]:
        """Return the change of ``u``, and each setting that changes with its change."""
        u, changes, marker = self.operator_data.unpack(direction)
        if not isinstance(marker, Zero):
            raise NotImplementedError(NO_DERIVATIVE)
        pairs = zip(self.operator_data.settings, changes, strict=True)
        u = self.operator_data.restored(self.ufl_operands[0])[1](u)
        return u, [(live, change) for live, change in pairs if not isinstance(change, Zero)]


class LinearOperand(LinearInArguments, FractionalOperand):
    """``A`` of a trial function. Firedrake puts Functions in its place both for the residual and for the Jacobian."""

    def assemble(self, assembly_opts: Any = None) -> Any:
        boundary = self.operator_data.state.system.boundary
        if has_arguments(self.u) or anywhere(boundary.comm, boundary.values().any()):
            raise ValueError(_NOT_LINEAR)
        return super().assemble(assembly_opts)


def check_operand(u: Expr | float, forms: Forms) -> Expr:
    """Return ``u`` as the operand of ``A(u)``, or raise. It may be linear in a trial function."""
    if isinstance(u, Expr) and has_arguments(u):
        trial, *others = extract_type(u, ufl.Argument, base_form_op_as_expr=True)
        if others or trial.number() != 1:
            raise ValueError("u contains a test function; A is symmetric, so let it act on the other factor")
        replacement = ufl.replace(u, {trial: fd.Function(trial.function_space())})
        try:
            check_form_arity(fd.inner(u, replacement) * fd.dx(forms.V.mesh()), (trial,))
        except ArityMismatch as error:
            raise ValueError("u must be linear in its trial function; use a Function, and solve F == 0") from error
        check_expression("u", replacement, forms.V)
        return u
    return check_expression("u", u, forms.V)


def operands_in(item: object) -> list[FractionalOperand]:
    """Return the ``A(·)`` in an expression or a form, which may have become a tree of actions and sums."""
    if isinstance(item, ufl.Form | Expr):
        return [node for node in extract_base_form_operators(item) if isinstance(node, FractionalOperand)]
    return [node for operand in getattr(item, "ufl_operands", ()) for node in operands_in(operand)]


def like(live: Terminal, given: Expr) -> Terminal:
    """Return ``given``, the replacement of ``live``, as a Constant or a Function like ``live``."""
    if isinstance(live, fd.Constant):
        if isinstance(given, fd.Constant):
            return given
        numbers = [scalar("a Constant in A(u)", entry) for entry in entries_of(given)]
        return fd.Constant(np.reshape(numbers, given.ufl_shape))
    if isinstance(given, fd.Function):
        return given
    function = copy_of(live)
    return function.assign(given) if is_real_function(live) else function.interpolate(given)


def _full_matrix(arguments: tuple[ufl.Argument, ...], apply: Callable[[Field], Field]) -> fd.MatrixBase:
    """Return the matrix whose columns are the results of ``apply`` on the basis of the second argument's space."""
    spaces = [argument.function_space() for argument in arguments]
    (_, rows), (local_columns, columns) = sizes = [vector_layout(space).getSizes() for space in spaces]
    if max(rows, columns) > _LARGEST_FULL:
        raise ValueError(
            f"the Jacobian of A(u) is a full matrix, and is not assembled for over {_LARGEST_FULL} unknowns; pass "
            'solver_parameters=firedrake_fraclap.MATFREE_PARAMETERS, or at least "mat_type": "matfree"'
        )
    unit, owned = fd.Function(spaces[1]), np.arange(*vector_layout(spaces[1]).getOwnershipRange())
    values = np.column_stack([local_values(apply(set_values(unit, 1.0 * (owned == j)))) for j in range(columns)])
    matrix = PETSc.Mat().createAIJ(sizes, nnz=(local_columns, columns - local_columns), comm=spaces[0].comm)
    matrix.setValues(range(*matrix.getOwnershipRange()), range(columns), values)
    matrix.assemble()
    return firedrake_matrix(arguments, matrix)
