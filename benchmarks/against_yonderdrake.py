"""apply against the spectral operator of yonderdrake, in each of its settings."""

from functools import partial
from typing import Any

import firedrake as fd
from harness import POWERS, TOL, checkerboard, distance, say, space, timed, warm_up
from yonderdrake import SpectralFractionalLaplacian

from firedrake_fraclap import FracLap

SETTINGS = {
    "streamed": {"shift_cache": "stream"},
    "cached": {"shift_cache": "all"},
    "cached Cholesky": {
        "shift_cache": "all",
        "shift_solver_parameters": {"ksp_type": "preonly", "pc_type": "cholesky"},
    },
}


def theirs(u: fd.Function, s: float, setting: dict[str, Any]) -> Any:
    bc = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    return partial(fd.assemble, SpectralFractionalLaplacian(u, s, bcs=bc, sinc_truncation_target=TOL, **setting))


def data(V: Any) -> fd.Function:
    u = fd.Function(V).interpolate(checkerboard(V))
    fd.DirichletBC(V, 0, "on_boundary").apply(u)
    return u


def main() -> None:
    V = space(2, 256)
    warm_up(V)
    theirs(data(space(2, 4)), 0.5, {})()
    u = data(V)
    for s in POWERS:
        reference, firsts, laters = FracLap(V, s, tol=1e-10).apply(u), [], []
        for name, setting in SETTINGS.items() if s == POWERS[0] else list(SETTINGS.items())[-1:]:
            call = theirs(u, s, setting)
            first, result = timed(call)
            firsts.append(first)
            laters.append(first if name == "streamed" else timed(call, 3)[0])
            say(
                f"s = {s:<4} yonderdrake {name:<16} first {first:5.1f} s, later {laters[-1]:5.2f} s, "
                f"error {distance(result, reference):.1e}"
            )
        first, result = timed(lambda s=s: FracLap(V, s, tol=TOL).apply(u), 3)
        A = FracLap(V, s, tol=TOL)
        early, settled = timed(partial(A.apply, u), 4)[0], timed(partial(A.apply, u), 25)[0]
        say(
            f"         FracLap first {first:.2f} s ({min(firsts) / first:.1f} times faster), "
            f"second {early:.3f} s ({min(laters) / early:.1f}), settled on {A.stats.solver} {settled:.3f} s "
            f"({min(laters) / settled:.1f}), error {distance(result, reference):.1e}"
        )


if __name__ == "__main__":
    main()
