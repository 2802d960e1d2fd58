"""A user's function that does not take an array."""

import math

import numpy as np
import pytest

from firedrake_fraclap.quadrature.custom import Custom, Formula

SCALAR = {
    "math.exp": lambda a: math.exp(-a),
    "a domain": lambda a: math.sqrt(a - 3),
    "if": lambda a: 1 / a if a > 1 else 1.0,
    "max": lambda a: 1 / max(a, 1),
    "a method of float": lambda a: a.conjugate() + a.is_integer(),
}


@pytest.mark.parametrize("name", SCALAR)
def test_a_function_of_single_numbers_is_told_the_remedy(name):
    with pytest.raises(TypeError, match=r"g must take a NumPy array.*numpy\.vectorize"):
        Custom(Formula(SCALAR[name], False), 0.5).plan(4.0, 1e4, 1e-6)


def test_the_remedy_works():
    lam = np.geomspace(4, 1e4, 50)
    plan = Custom(Formula(np.vectorize(SCALAR["if"], otypes=[float]), True), 0.5).plan(4.0, 1e4, 1e-6)
    assert plan.scheme(lam)[0] == pytest.approx(lam**-0.5, rel=2e-6)


def test_other_errors_of_the_function_pass_unchanged():
    def tabulated(a):
        if np.max(a) > 50:
            raise LookupError("beyond the table")
        return a

    with pytest.raises(LookupError, match="beyond the table"):
        Custom(Formula(tabulated, False), 0.5).plan(4.0, 1e4, 1e-6)
