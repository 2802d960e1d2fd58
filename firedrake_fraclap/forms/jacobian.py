"""The derivative of a chain with respect to its unknown, on local vectors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..discretisation.terminals import among, terminals
from ..quadrature.rule import Array
from .chain import Chain
from .fields import Atoms
from .link import Link, Response
from .sparse import Sparse

_CANCELLED = 1e-4  # a term counts as at least this share of what it would be if nothing in it cancelled

Responses = dict[Link, Response]
"""What the links gave in a residual or in a product."""


class Jacobian:
    """``J = J₀ + Σ C Lˢ M⁻¹ D``, where ``D`` is the derivative of a link's load and ``C`` that by its result.

    These are assembled, so a product costs one call of each link. It knows of no boundary conditions.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.links, self.space = chain, chain.links, chain.u.function_space()
        self.atoms = Atoms(self.space)
        inputs = [chain.u, *(link.result for link in self.links)]
        # Row k has the derivatives of link k's load by the inputs before it, and the last row those of the residual.
        self.loads = [[Sparse(link.load, each, None) for each in inputs[: k + 1]] for k, link in enumerate(self.links)]
        self.local, *self.outputs = (Sparse(chain.plain_form, each, chain.compiler) for each in inputs)
        self._matrices = [self.local, *self.outputs, *(each for row in self.loads for each in row)]

    def update(self) -> None:
        """Linearise at the present values, for which the chain must be up to date."""
        for matrix in self._matrices:
            matrix.assemble()

    @cached_property
    def is_constant(self) -> bool:
        """Whether the equation is linear."""
        inputs, read = (
            [self.chain.u, *(link.result for link in self.links)],
            terminals(*(each.form for each in self._matrices)),
        )
        return not any(among(each, read) for each in inputs) and not any(link.is_nonlinear for link in self.links)

    def signature(self) -> Array:
        """Some positive numbers that change with it: the sizes of its blocks and of its operators."""
        sizes = [size for matrix in self._matrices for size in matrix.sizes()]
        return np.array([*sizes, *(gain for link in self.links for gain in link.gains)])

    def __call__(self, x: Array, transposed: bool = False, tol: float = 0.0) -> Array:
        """The product with it or with its transpose, to the operators' tolerance or a looser one."""
        return self.product(x, transposed, tol)[0]

    def product(self, x: Array, transposed: bool, tol: float) -> tuple[Array, Responses]:
        """The same, with the responses that went into it."""
        result, responses = self.local(x, transposed), Responses()

        def respond(link: Link, load: Array) -> Array:
            responses[link] = link.respond(load, tol, None if transposed or link.part is None else x[link.part.places])
            if link.is_nonlinear and transposed:
                result[:] += link.pull_settings(load)
            values = responses[link].values
            return values + link.push_settings(x) if link.is_nonlinear and not transposed else values

        through = self._through_links(x, respond, transposed, magnitudes=False)
        return result + through, responses

    def local_sizes(self, x: Array, transposed: bool) -> tuple[Array, Array]:
        """The magnitudes of the terms of ``J₀ x``, and sizes for those that cancel, by the atom of ``x``."""
        parts = [x * (self.atoms.labels == label) for label in range(len(self.atoms.parts))]
        uncancelled = [self.local(np.abs(part), transposed, magnitudes=True) for part in parts]
        return np.abs([self.local(part, transposed) for part in parts]), _CANCELLED * np.array(uncancelled)

    def operator_sizes(self, responses: Responses, transposed: bool) -> Array:
        """The magnitudes of the terms that come from the links."""
        return self._leaving_links(lambda link: np.abs(responses[link].values), transposed)

    def noise(self, responses: Responses, transposed: bool) -> Array:
        """What the operators' ``tol`` can put into each row."""
        return self._leaving_links(lambda link: responses[link].noise, transposed)

    def spread(self, errors: Array, responses: Responses, transposed: bool) -> Array:
        """Roughly the most that these errors in the unknowns, and all those of the links, can put into each row."""
        return self._magnitudes(
            errors, lambda link, load: responses[link].error + link.amplify(load, roughest=True), transposed
        )

    def row_sizes(self, magnitudes: Array, transposed: bool) -> Array:
        """The size of each row's terms, if nothing cancels, for smooth unknowns of these magnitudes."""
        return self._magnitudes(magnitudes, lambda link, load: link.amplify(load, roughest=False), transposed)

    def is_local(self, rows: set[int], columns: set[int]) -> bool:
        """Whether the block of these fields surely holds no operator."""
        entered = any(rows & output.row_fields for output in self.outputs)
        entering = any(columns & row[0].column_fields for row in self.loads)
        return not (entered and (entering or any(link.is_nonlinear for link in self.links)))

    def _through_links(
        self, x: Array, respond: Callable[[Link, Array], Array], transposed: bool, magnitudes: bool
    ) -> Array:
        """``Σ C respond(D x)``, where one link may feed another, or its transpose."""
        responses: dict[int, Array] = {}
        result, indices = np.zeros(len(x)), range(len(self.links))
        for k in reversed(indices) if transposed else indices:
            first, last = (self.outputs[k], self.loads[k][0]) if transposed else (self.loads[k][0], self.outputs[k])
            load = first(x, transposed, magnitudes)
            for other, response in responses.items():
                load += self.loads[max(k, other)][min(k, other) + 1](response, transposed, magnitudes)
            responses[k] = respond(self.links[k], load)
            result += last(responses[k], transposed, magnitudes)
        return result

    def _magnitudes(self, x: Array, respond: Callable[[Link, Array], Array], transposed: bool) -> Array:
        return self.local(x, transposed, magnitudes=True) + self._through_links(x, respond, transposed, magnitudes=True)

    def _leaving_links(self, values: Callable[[Link], Array], transposed: bool) -> Array:
        matrices = [row[0] for row in self.loads] if transposed else self.outputs
        terms = (each(values(link), transposed, True) for each, link in zip(matrices, self.links, strict=True))
        return sum(terms, np.zeros(len(self.atoms.labels)))
