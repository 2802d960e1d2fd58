"""What ``resolvent`` and its kin return."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd

from ..discretisation.loads import AnySource


class Step:
    """A function of the operator, to be called with data."""

    def __init__(
        self, run: Callable[[AnySource, fd.Function | None], fd.Function], describe: Callable[[], str]
    ) -> None:
        self._run, self._describe = run, describe

    def __call__(self, f: AnySource, out: fd.Function | None = None) -> fd.Function:
        """Return the result for ``f``, in ``out`` if that is given. It may be ``f``."""
        return self._run(f, out)

    def __repr__(self) -> str:
        return self._describe()


class InitialValueStep(Step):
    """The same, for a step whose data is called ``u0``."""

    def __call__(self, u0: AnySource, out: fd.Function | None = None) -> fd.Function:
        """Return the result for ``u0``, in ``out`` if that is given. It may be ``u0``."""
        return self._run(u0, out)
