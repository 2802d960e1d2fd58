"""The stiffness and mass forms, from the constructor's arguments."""

from __future__ import annotations

import copy
import itertools
import numbers
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from ..checks import real_number
from ..compat.internals import is_restricted
from ..compat.storage import arrays
from .scalars import is_real_space
from .terminals import Values, has_arguments, require_on_mesh, terminals

Coefficient: TypeAlias = Expr | ArrayLike

complex_mode = np.dtype(PETSc.ScalarType).kind == "c"

_NONCONFORMING = ("Morley", "Crouzeix-Raviart")  # whatever Sobolev space UFL lists them under

_ROUNDING = 1e-12  # of a coefficient's largest entry: a smaller asymmetry or negative eigenvalue is accepted
_ROUNDING_OF_MINORS = 1e-14


def check_space(V: object) -> None:
    """Raise unless ``V`` is a single, real, primal function space."""
    if not isinstance(V, WithGeometry):
        raise TypeError(
            f"V must be a Firedrake function space, such as FunctionSpace(mesh, 'CG', 1), not {type(V).__name__}"
        )
    if complex_mode:
        raise ValueError("complex builds of PETSc are not supported; use a real build of Firedrake")
    if type(V.ufl_element()) is fd.MixedElement:
        raise ValueError("V is a mixed space, which is not supported; make one operator for each of its parts")
    if is_real_space(V):
        raise ValueError('V is the "R" space, which has no Laplacian; use a finite element space')
    if is_restricted(V):
        raise ValueError("V is a restricted space; pass the whole space, and the boundary conditions as `bcs`")
    if V.component is not None:
        raise ValueError("V is one component of a vector space; pass V.collapse()")


def is_conforming(V: WithGeometry) -> bool:
    """Return whether ``V`` is a subspace of H¹."""
    element = horizontal_element(V) or V.ufl_element()
    return element in ufl.H1 and element.family() not in _NONCONFORMING


def scalar_element(V: WithGeometry) -> Any:
    """Return the element of each component of a vector or tensor space, and else the element of ``V`` itself."""
    element = V.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def with_scalar_element(V: WithGeometry, element: Any) -> Any:
    """Return the element that has the value shape of ``V``, and ``element`` in each component."""
    return element if scalar_element(V) is V.ufl_element() else V.ufl_element().reconstruct(sub_element=element)


def horizontal_element(V: WithGeometry) -> Any:
    """Return the element on the base mesh if ``V`` is constant in the vertical, and else ``None``."""
    factors: Any = getattr(scalar_element(V), "factor_elements", ())
    return factors[0] if len(factors) == 2 and factors[1].family() == "Real" else None


class Forms:
    """The stiffness and the mass form, checked as far as that needs no assembly.

    ``coefficient`` and ``reaction`` are ``None`` where they take no part. ``given`` names the forms that the user
    wrote, and ``labels`` says what to call each in a message.
    """

    def __init__(
        self,
        V: WithGeometry,
        *,
        coefficient: Coefficient,
        reaction: Coefficient,
        form: ufl.Form | None,
        mass: ufl.Form | None,
    ) -> None:
        self.V, mesh = V, V.mesh()
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        self.coefficient: Expr | None = None
        self.reaction: Expr | None = None
        self.given = {name for name, each in (("stiffness", form), ("mass", mass)) if each is not None}
        self.labels = {"stiffness": "`coefficient` or `reaction`" if form is None else "`form`", "mass": "`mass`"}
        self.mass = fd.inner(u, v) * fd.dx if mass is None else _bilinear("mass", mass, V)
        if form is not None:
            if not (_is_number(coefficient, 1) and _is_number(reaction, 0)):
                raise ValueError("`form` replaces `coefficient` and `reaction`; write them into the form")
            self.stiffness = _bilinear("form", form, V)
            return
        if not is_conforming(V):
            raise ValueError(
                f"V ({V.ufl_element().family()}) is discontinuous or otherwise not H1-conforming, so the default form "
                "is no Laplacian on it; use a continuous space, or pass a `form` such as interior penalty"
            )
        square = (mesh.geometric_dimension,) * 2
        self.coefficient = as_field("coefficient", coefficient, mesh, [(), square])
        flux = fd.dot(fd.grad(u), self.coefficient) if self.coefficient.ufl_shape else self.coefficient * fd.grad(u)
        self.stiffness = fd.inner(flux, fd.grad(v)) * fd.dx
        if not _is_number(reaction, 0):
            self.reaction = as_field("reaction", reaction, mesh, [()])
            self.stiffness += self.reaction * fd.inner(u, v) * fd.dx

    def at(self, values: Values) -> Forms:
        """Return the forms with their Functions and Constants replaced by these values."""
        forms = copy.copy(self)
        forms.stiffness, forms.mass = values(self.stiffness), values(self.mass)
        forms.coefficient, forms.reaction = values(self.coefficient), values(self.reaction)
        return forms

    def summary(self) -> dict[str, object]:
        """Return what must be equal on all ranks, which would otherwise wait for each other's kernels for ever."""
        read = terminals(self.stiffness, self.mass)
        constants = [each.values().tolist() for each in read if isinstance(each, fd.Constant)]
        return {
            "coefficient, reaction or form": self.stiffness.signature()[:12],
            "mass": self.mass.signature()[:12],
            "a constant in coefficient, reaction, form or mass": repr(constants),
        }

    def coefficient_fault(self) -> str | None:
        """Return what is wrong with the present values of the coefficient, or ``None``. Collective."""
        k = self.coefficient
        if k is None:
            return None
        if isinstance(k, fd.Constant):
            matrix = np.atleast_2d(arrays(k)[0].reshape(k.ufl_shape))
            size = np.abs(matrix).max()
            unsymmetric = np.abs(matrix - matrix.T).max() > _ROUNDING * size
            negative = np.linalg.eigvalsh(matrix)[0] < -_ROUNDING * size
        else:
            unsymmetric, negative = map(self._somewhere, _fault_conditions(k))
        if unsymmetric:
            return "`coefficient` is an unsymmetric tensor; pass its symmetric part, sym(coefficient)"
        return "`coefficient` is negative or indefinite somewhere; it must be positive" if negative else None

    def reaction_load(self) -> ufl.Form | None:
        """Return a one-form that is nonzero wherever the reaction is, or ``None`` without a reaction."""
        if self.reaction is None:
            return None
        return abs(self.reaction) * fd.inner(fd.Constant(np.ones(self.V.value_shape)), fd.TestFunction(self.V)) * fd.dx

    def _somewhere(self, conditions: list[Expr]) -> bool:
        """Return whether any condition holds at a quadrature point of the stiffness form."""
        if not conditions:
            return False
        degree = ufl.algorithms.estimate_total_polynomial_degree(self.stiffness)
        count = sum(fd.conditional(condition, 1.0, 0.0) for condition in conditions)
        return fd.assemble(count * fd.dx(domain=self.V.mesh(), degree=degree)) > 0


def _fault_conditions(k: Expr) -> tuple[list[Expr], list[Expr]]:
    """Return pointwise conditions for an unsymmetric coefficient, and for one that is not positive semidefinite."""
    if not k.ufl_shape:
        return [], [fd.lt(k, 0)]
    size, axes = fd.sqrt(fd.inner(k, k)), range(k.ufl_shape[0])
    subsets = [subset for order in axes for subset in itertools.combinations(axes, order + 1)]
    minors = [fd.det(fd.as_matrix([[k[i, j] for j in rows] for i in rows])) for rows in subsets]
    return (
        [fd.gt(abs(k[i, j] - k[j, i]), _ROUNDING * size) for i, j in itertools.combinations(axes, 2)],
        [fd.lt(minor, -_ROUNDING_OF_MINORS * size ** len(rows)) for minor, rows in zip(minors, subsets, strict=True)],
    )


def _is_number(value: object, number: float) -> bool:
    """Return whether ``value`` is this plain number, and not a taped float."""
    return isinstance(value, numbers.Real) and not hasattr(value, "block_variable") and value == number


def as_field(name: str, value: Any, mesh: fd.MeshGeometry, shapes: list[tuple[int, ...]]) -> Expr:
    """Return an argument as a checked UFL expression. Numbers become Constants, so that all share one kernel."""
    if isinstance(value, (list, tuple, np.ndarray)) and np.ndim(value) and np.asarray(value).dtype.kind in "fiu":
        value = fd.Constant(np.asarray(value, dtype=float))
    elif not isinstance(value, Expr):
        value = as_constant(name, value)
    if value.ufl_shape not in shapes or value.ufl_free_indices:
        raise ValueError(f"{name} has shape {value.ufl_shape}; it must have shape {' or '.join(map(str, shapes))}")
    if has_arguments(value):
        raise ValueError(f"{name} contains a test or trial function; pass a whole bilinear form as `form`")
    require_on_mesh(name, value, mesh)
    return fd.Constant(np.zeros(value.ufl_shape)) if isinstance(value, ufl.classes.Zero) else value


def as_constant(name: str, number: object) -> fd.Constant:
    """Return a number as a Constant. A taped float stays on it as ``fraclap_float``, for a tape to tie them."""
    constant = fd.Constant(real_number(name, number))
    if hasattr(number, "block_variable"):
        constant.fraclap_float = number
    return constant


def _bilinear(name: str, form: object, V: WithGeometry) -> ufl.Form:
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a bilinear UFL form, such as inner(u, v)*dx, not {type(form).__name__}")
    spaces = [argument.function_space() for argument in form.arguments()]
    if len(spaces) != 2 or any(space != V for space in spaces):
        raise ValueError(f"{name} must be bilinear in TrialFunction(V) and TestFunction(V), on the V that is passed")
    require_on_mesh(name, form, V.mesh())
    return form
