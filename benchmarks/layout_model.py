"""Print the cost model of docs/parallel.md. It measures nothing."""

import math

from firedrake_fraclap.parallel.groups import choose_groups

ASSEMBLY, SETUP, SOLVES = 1.5e-6, 5e-6, 1.5e-6  # seconds for each unknown on one core
LATENCY = 3000  # assumed: each doubling of a group costs as much as this many unknowns on each rank
LANES = 8
SHIFTS, PER_NODE, MEMORY = 16, 32, 4e9


def model(unknowns: int, ranks: int, groups: int) -> tuple[float, float]:
    """Seconds for the first and for a later solve."""
    work = unknowns * groups / ranks + LATENCY * math.log2(ranks / groups)
    later = SOLVES * work * math.ceil(SHIFTS / LANES / groups) / math.ceil(SHIFTS / LANES)
    return ASSEMBLY * unknowns / ranks + SETUP * work + later, later


def main() -> None:
    print("| Unknowns | Ranks | One group: first, later | Default `groups` | With those: first, later |")
    print("| --- " * 5 + "|")
    for unknowns in 10**5, 10**6, 10**8:
        for ranks in 32, 128, 1024:
            groups = choose_groups(ranks, PER_NODE, MEMORY, unknowns, 7 * unknowns, SHIFTS)
            one, chosen = ("{:.2g} s, {:.2g} s".format(*model(unknowns, ranks, count)) for count in (1, groups))
            print(f"| {unknowns:,} | {ranks:,} | {one} | {groups} | {chosen} |")


if __name__ == "__main__":
    main()
