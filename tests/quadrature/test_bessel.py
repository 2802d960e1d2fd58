import math
import tracemalloc

import mpmath
import numpy as np
import pytest
from scipy.special import ive

from firedrake_fraclap import BesselQuadrature


@pytest.mark.parametrize("s", [0.001, 0.02, 0.25, 0.5, 0.75, 0.98, 0.999, 1 - 1e-9])
def test_nodes_and_weights_agree_with_mpmath(s):
    height = 3.7
    rule = BesselQuadrature(s, height=height, nodes=1_100_000)
    with mpmath.workdps(40):
        order = mpmath.mpf(s)
        for k in [1, 2, 3, 17, 200, 201, 5000, 1_048_577, 1_100_000]:
            # The k-th zero of J_{-s} lies between the k-th zeros of J_{-1} and J_0, and no other zero does.
            bracket = (max((k - 0.8) * mpmath.pi, 0) if k > 1 else mpmath.mpf(1e-6), (k - 0.2) * mpmath.pi)
            zero = mpmath.findroot(
                lambda x: mpmath.besselj(-order, x), bracket, solver="bisect", tol=1e-40, verify=False
            )
            shift = (zero / height) ** 2
            weight = (
                4 * mpmath.sinpi(order) / (mpmath.pi * height**2 * shift**order * mpmath.besselj(1 - order, zero) ** 2)
            )
            assert rule.shifts[k - 1] == pytest.approx(float(shift), rel=1e-13, abs=0)
            assert rule.weights[k - 1] == pytest.approx(float(weight), rel=1e-12, abs=0)


@pytest.mark.parametrize("s", [0.5, 0.75, 0.9])
def test_the_sum_tends_to_its_closed_form(s):
    lam, height, nodes = np.array([0.3, 4.0, 90.0]), 1.5, 400_000
    whole = lam**-s * ive(s, height * np.sqrt(lam)) / ive(-s, height * np.sqrt(lam))
    tail = math.sin(math.pi * s) / (math.pi * s) * (math.pi * nodes / height) ** (-2 * s)
    assert BesselQuadrature(s, height, nodes)(lam) + tail == pytest.approx(whole, rel=1e-9)


@pytest.mark.parametrize(
    ("s", "h", "height", "nodes"),
    [
        (0.25, 1 / 4, 0.69315, 2),
        (0.75, 1 / 4, 2.07944, 8),
        (0.25, 1 / 128, 2.42602, 310),
        (0.75, 1 / 1024, 10.3972, 10646),
    ],
)
def test_the_recipe_gives_the_published_parameters(s, h, height, nodes):
    rule = BesselQuadrature.for_mesh_size(s, h)
    assert (rule.height, len(rule)) == (pytest.approx(height, rel=1e-5), nodes)


def test_a_call_keeps_the_shape_and_takes_little_memory():
    rule = BesselQuadrature(0.3, 2.0, 200_000)
    assert isinstance(rule(2.0), float)
    tracemalloc.start()
    values = rule(np.full((10, 20), 2.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == pytest.approx(np.full((10, 20), np.sum(rule.weights / (rule.shifts + 2.0))), rel=1e-12)
    assert peak < 2e7
    with pytest.raises(ValueError, match="read-only"):
        rule.shifts[0] = 1.0


@pytest.mark.parametrize(
    ("arguments", "error", "word"),
    [
        ((0, 1, 5), ValueError, "s must"),
        ((1, 1, 5), ValueError, "s must"),
        ((math.nan, 1, 5), ValueError, "s must"),
        (("0.5", 1, 5), TypeError, "s must"),
        ((0.5, 0, 5), ValueError, "height"),
        ((0.5, math.inf, 5), ValueError, "height"),
        ((0.5, 1e-200, 5), ValueError, "height"),
        ((0.5, 1, 0), ValueError, "nodes"),
        ((0.5, 1, 2.5), TypeError, "nodes"),
        ((0.5, 1, True), TypeError, "nodes"),
        ((0.5, 1, 10**8 + 1), ValueError, "limit"),
    ],
)
def test_bad_arguments(arguments, error, word):
    with pytest.raises(error, match=word):
        BesselQuadrature(*arguments)


@pytest.mark.parametrize("h", [0, -1, 0.9, 1, 2, 1e-9, 1e-320])
def test_a_bad_mesh_size(h):
    with pytest.raises(ValueError, match="^h "):
        BesselQuadrature.for_mesh_size(0.25, h)
