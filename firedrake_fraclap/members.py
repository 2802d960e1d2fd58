"""Checks that the members of an Ensemble hold one problem, partitioned in one way."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .parallel.collective import anywhere, largest
from .quadrature.rule import Array


class Members:
    """The ranks that work on one operator: those of the mesh, in each member of the ensemble if there is one.

    ``across`` joins the ranks that hold the same part of the mesh, and ``world`` holds all.
    """

    def __init__(self, comm: MPI.Intracomm, ensemble: Any) -> None:
        self.comm = comm
        self._ensemble = (
            ensemble if isinstance(ensemble, fd.Ensemble) else None
        )  # it frees its communicators when dropped
        self.across = MPI.COMM_SELF if self._ensemble is None else ensemble.ensemble_comm
        self.world = comm if self._ensemble is None else ensemble.global_comm

    def check(self, ensemble: object) -> None:
        """Raise unless the mesh lives on the ensemble's spatial communicator."""
        if ensemble is None:
            return
        if self._ensemble is None:
            raise TypeError(f"ensemble must be a Firedrake Ensemble, not {type(ensemble).__name__}")
        if MPI.Comm.Compare(self.comm, self._ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("the mesh does not live on the ensemble; build it with comm=ensemble.comm")

    def require_equal(self, name: str, values: Array) -> None:
        """Raise on all ranks unless every member has these values, to rounding, at the same places."""
        if self.across.size == 1:
            return
        first = self.across.bcast(values)
        size = largest(self.comm, np.abs(values))
        if anywhere(self.world, first.shape != values.shape or (np.abs(first - values) > 1e-13 * size).any()):
            raise ValueError(
                f"the members of `ensemble` differ in {name}. Either they hold different problems: then give each "
                "its own operator, without `ensemble`. Or the mesh was partitioned differently for each: then build "
                'it with distribution_parameters={"partitioner_type": "simple"}, or build one mesh on all ranks '
                "and pass `groups` instead"
            )
