import mpmath
import numpy as np
import pytest

from firedrake_fraclap import BesselQuadrature
from firedrake_fraclap.quadrature import functions
from firedrake_fraclap.quadrature.compression import zolotarev_points
from firedrake_fraclap.quadrature.powers import power_rule, resolvent_rule


def points(lower, upper):
    return np.concatenate(
        [[lower, upper], np.exp(np.random.default_rng(0).uniform(np.log(lower), np.log(upper), 4000))]
    )


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 2e-11])
@pytest.mark.parametrize("condition", [1.0, 30.0, 1e6, 1e12])
@pytest.mark.parametrize("s", [1e-12, 1e-7, 0.001, 0.25, 0.5, 0.98, 0.999, 1 - 1e-9])
def test_the_default_rule_is_positive_and_within_its_stated_error(s, condition, tol):
    rule, error = power_rule(s, 7.0, 7.0 * condition, tol)
    lam = points(7.0, 7.0 * condition)
    assert np.abs(rule(lam) * lam**s - 1).max() <= error + 1e-14
    assert error <= tol
    assert (rule.weights > 0).all() and (rule.shifts >= 0).all()


@pytest.mark.parametrize("s", [0.1, 0.25, 0.5, 0.75, 0.9])
def test_few_shifts_in_any_unit_of_length(s):
    rules = [functions.InversePower(s).plan(unit, 1e6 * unit, 0.5e-6).rule for unit in (1e-12, 1.0, 1e12)]
    assert len(rules[1]) <= 14
    assert rules[0].shifts * 1e12 == pytest.approx(rules[1].shifts, rel=1e-8)
    assert rules[2].shifts / 1e12 == pytest.approx(rules[1].shifts, rel=1e-8)


@pytest.mark.parametrize("condition", [2.0, 1e4, 1e14])
def test_zolotarev_points_agree_with_mpmath(condition):
    with mpmath.workdps(50):
        m = 1 - 1 / mpmath.mpf(condition)
        exact = [float(condition * mpmath.ellipfun("dn", (j + 0.5) / 7 * mpmath.ellipk(m), m) ** 2) for j in range(7)]
    assert zolotarev_points(1.0, condition, 7) == pytest.approx(exact[::-1], rel=1e-11)


@pytest.mark.parametrize("nodes", [1, 2, 8, 310, 32_000, 300_000])
@pytest.mark.parametrize("s", [0.02, 0.75])
def test_a_given_rule_is_compressed(s, nodes):
    rule = BesselQuadrature(s, 10.0, nodes)
    short = functions.RuleSum(rule, True).plan(10.0, 1e7, 5e-11).rule
    lam = points(10.0, 1e7)[:200]
    assert np.abs(short(lam) / rule(lam) - 1).max() <= 5e-11
    assert len(short) <= min(nodes, 23) and (short.weights > 0).all()


@pytest.mark.parametrize("tau", [1e-14, 1e-8, 1.0, 1e12])
@pytest.mark.parametrize("s", [0.02, 0.5, 0.999, 1.0])
def test_the_resolvent_inherits_the_rule(s, tau):
    rule, _ = power_rule(s, 1.0, 1e9, 5e-11)
    resolvent, lam = resolvent_rule(rule, tau), points(1.0, 1e9)
    assert np.abs(resolvent(lam) * (1 + tau * lam**s) - 1).max() <= 5e-11
    assert len(resolvent) == len(rule) and (resolvent.weights > 0).all()


@pytest.mark.parametrize("seed", range(25))
def test_fitted_plans_keep_their_word(seed):
    rng = np.random.default_rng(seed)
    lower = 10 ** rng.uniform(-6, 6)
    upper, s, tol = lower * 10 ** rng.uniform(0.5, 9), rng.uniform(0.02, 2.5), 10 ** rng.uniform(-10.3, -2)
    time = (lower * 10 ** rng.uniform(-3, 12)) ** -s
    lam, powers = points(lower, upper), rng.uniform(0.02, 2, 7)
    cases = [
        (functions.Propagator(s, time), np.exp(-time * lam**s)),
        (functions.Resolvent(s, time), 1 / (1 + time * lam**s)),
        (functions.InversePower(s), lam**-s),
        (functions.InversePowers(tuple(powers)), lam ** -powers[:, None]),
    ]
    for function, exact in cases:
        plan = function.plan(lower, upper, tol)
        absolute = np.reshape(plan.absolute, (-1, 1))
        assert (np.abs(plan.scheme(lam) - exact) <= (plan.relative + 1e-14) * exact + absolute).all()
        assert plan.relative <= tol
        assert (absolute <= (2e-14 * exact.max(axis=-1, keepdims=True) if function.relative else tol)).all()


def test_gains_bound_the_growth_of_an_error_in_one_solve():
    scheme = functions.Propagator(0.9, 1e-2).plan(1.0, 1e5, 1e-8).scheme
    lam = points(1.0, 1e5)
    assert len(scheme.stages) > 2

    def result(faulty):
        source, value = 1.0, 0.0
        for k, stage in enumerate(scheme.stages):
            solutions = source / (stage.shifts[:, None] + lam)
            solutions[0] += k == faulty
            source, value = stage.carry * source + stage.feeds @ solutions, value + stage.weights[0] @ solutions
        return value

    for k, gains in enumerate(scheme.gains):
        assert np.abs(result(k) - result(None)).max() == pytest.approx(gains[0, 0], rel=0.05)
