"""apply against the spectral operator of yonderdrake, in each of its settings."""

from functools import partial
from typing import Any

import firedrake as fd
from harness import POWERS, TOL, checkerboard, distance, say, space, take_turns, timed, warm_up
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
        reference = FracLap(V, s, tol=1e-10).apply(u)
        firsts, calls = [], []
        for name, setting in SETTINGS.items() if s == POWERS[0] else list(SETTINGS.items())[-1:]:
            call = theirs(u, s, setting)
            first, result = timed(call)
            firsts.append(first)
            calls += [] if name == "streamed" else [call]
            say(f"s = {s:<4} yonderdrake {name:<16} first {first:5.1f} s, error {distance(result, reference):.1e}")
        first = take_turns(lambda s=s: FracLap(V, s, tol=TOL).apply(u))
        later = take_turns(partial(FracLap(V, s, tol=TOL).apply, u), *calls, rounds=5, warm=True)
        say(
            f"         FracLap first {first.seconds[0]:.2f} s ({min(firsts) / first.seconds[0]:.1f} times faster), "
            f"later {later.seconds[0]:.3f} s ({later.ratios[1:].min():.1f} times faster), "
            f"error {distance(later.results[0], reference):.1e}"
        )


if __name__ == "__main__":
    main()
