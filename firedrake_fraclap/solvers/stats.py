"""What a call cost."""

from dataclasses import dataclass, field


@dataclass
class Stats:
    """The cost of the last call, the same on every rank apart from the times. It prints as a table.

    Attributes
    ----------
    unknowns : int
        Degrees of freedom that no boundary condition fixes.
    lambda_min, lambda_max : float
        Bounds on the nonzero eigenvalues.
    solver : str
        How the shifted systems were solved.
    shifts : int
        Shifted solves, in all groups together.
    iterations : int
        Krylov iterations of those solves. An iteration in lanes counts for each shift, and a solve with factors as one.
    coarsenings : int
        Multigrid hierarchies that one group built.
    setups : int
        Factorisations, or set-ups of a preconditioner of your choice, in all groups together.
    group_shifts : list of int
        The solves of each group, ensemble members included.
    error_bound : float
        The estimated bound on the error, in the sense of ``tol``.
    setup_time, solve_time : float
        Seconds spent on assembly, coarsening and spectrum bounds, and on the rest. The first call includes the
        constructor's.
    """

    unknowns: int = 0
    lambda_min: float = float("nan")
    lambda_max: float = float("nan")
    solver: str = "none"
    shifts: int = 0
    iterations: int = 0
    coarsenings: int = 0
    setups: int = 0
    group_shifts: list[int] = field(default_factory=list)
    error_bound: float = 0.0
    setup_time: float = 0.0
    solve_time: float = 0.0

    def __str__(self) -> str:
        rows = {
            "unknowns": f"{self.unknowns:,}",
            "spectrum": f"[{self.lambda_min:.4g}, {self.lambda_max:.4g}]",
            "solver": self.solver,
            "shifts": f"{self.shifts:,}" + (f", by group {self.group_shifts}" if len(self.group_shifts) > 1 else ""),
            "iterations": f"{self.iterations:,}",
            "preconditioner set-ups": f"{self.coarsenings} coarsening, {self.setups} other",
            "error bound": f"{self.error_bound:.1e}",
            "set-up time": f"{self.setup_time:.3g} s",
            "solve time": f"{self.solve_time:.3g} s",
        }
        return "\n".join(f"{name:<24}{value}" for name, value in rows.items())
