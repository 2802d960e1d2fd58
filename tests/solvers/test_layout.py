"""The rules that lay out groups and shifts, for machines larger than the one that runs the tests."""

import numpy as np
import pytest

from firedrake_fraclap.parallel.groups import assign_ranks, choose_groups, share
from firedrake_fraclap.solvers.problem import expected_cost


@pytest.mark.parametrize(
    ("ranks", "memory", "unknowns", "shifts", "groups"),
    [
        (1, 4e9, 10**6, 20, 1),
        (2, 4e9, 10**6, 20, 1),
        (2, 4e9, 36_000, 13, 1),
        (2, 4e9, 500, 13, 2),
        (2, 4e9, 66_049, 32_000, 2),
        (32, 4e9, 10**4, 20, 32),
        (32, 4e9, 10**5, 20, 4),
        (32, 4e9, 10**6, 1, 1),
        (32, 4e9, 10**6, 32_000, 32),
        (32, 4e8, 10**6, 32_000, 4),
        (256, 4e9, 10**6, 20, 4),
        (256, 4e9, 66_049, 32_000, 256),
        (1024, 4e9, 10**8, 25, 1),
    ],
)
def test_the_default_number_of_groups(ranks, memory, unknowns, shifts, groups):
    assert choose_groups(ranks, min(ranks, 32), memory, unknowns, 7 * unknowns, shifts) == groups


def test_groups_stay_on_a_node_when_ranks_are_dealt_round_robin():
    nodes = [0, 1, 2] * 4
    groups = assign_ranks(nodes, 6)
    assert len(set(zip(groups, nodes, strict=True))) == 6
    assert sorted(np.bincount(assign_ranks(nodes, 5))) == [2, 2, 2, 3, 3]


@pytest.mark.parametrize("sizes", [[1, 1], [2, 1], [3, 3, 2]])
def test_shifts_are_shared_by_cost_and_by_the_size_of_a_group(sizes):
    costs = expected_cost(np.geomspace(1, 1e8, 40), 1e6)
    assert costs[0] >= 3 * costs[-1]
    times = np.bincount(share(costs, sizes), costs) / sizes
    assert times.max() <= 1.05 * costs.sum() / sum(sizes)
