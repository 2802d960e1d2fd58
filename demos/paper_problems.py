"""The two model problems of Salgado and Sawyer: meshes of size h = 2^-level, exact solutions and data."""

from typing import Any

import firedrake as fd
import numpy as np
from scipy.special import jn_zeros

GAUSS = fd.dx(degree=3)  # the paper integrates loads and errors by the 2 x 2 Gauss rule


def lshape_mesh(level: int) -> fd.MeshGeometry:
    """(-1, 1)² without its lower right quarter, in squares."""
    n = 2**level
    i, j = (index.ravel() for index in np.indices((2 * n, 2 * n)))
    first = (i * (2 * n + 1) + j)[(i < n) | (j >= n)]
    used, cells = np.unique(first[:, None] + [0, 2 * n + 1, 2 * n + 2, 1], return_inverse=True)
    return _mesh(cells.reshape(-1, 4), np.column_stack(np.divmod(used, 2 * n + 1)) / n - 1)


def disc_mesh(level: int) -> fd.MeshGeometry:
    """Five quadrilaterals, refined with the boundary kept on the unit circle."""
    outer = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / np.sqrt(2)
    points = np.vstack([outer, outer / (1 + np.sqrt(2))])
    cells = np.array([[4, 5, 6, 7], *([k, (k + 1) % 4, 4 + (k + 1) % 4, 4 + k] for k in range(4))])
    for _ in range(level):
        sides = np.sort(np.stack([cells, np.roll(cells, -1, axis=1)], axis=2)).reshape(-1, 2)
        edges, edge_of, neighbours = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
        edge_of, middles = edge_of.reshape(-1, 4), points[edges].mean(axis=1)
        middles[neighbours == 1] /= np.linalg.norm(middles[neighbours == 1], axis=1, keepdims=True)
        centres = middles[edge_of].sum(axis=1) / 2 - points[cells].mean(axis=1)
        after = len(points) + edge_of
        centre = np.broadcast_to(len(points) + len(edges) + np.arange(len(cells))[:, None], cells.shape)
        cells = np.stack([cells, after, centre, np.roll(after, 1, axis=1)], axis=2).reshape(-1, 4)
        points = np.vstack([points, middles, centres])
    return _mesh(cells, points)


def lshape_solution(mesh: fd.MeshGeometry, s: float) -> tuple[Any, Any]:
    """The exact solution, three eigenfunctions, and the right-hand side that gives it."""
    x, y = fd.SpatialCoordinate(mesh)
    modes = [
        (fd.sin(m * fd.pi * x) * fd.sin(n * fd.pi * y), np.pi**2 * (m * m + n * n)) for m, n in ((1, 1), (3, 2), (5, 4))
    ]
    return sum(mode for mode, _ in modes), sum(fd.Constant(value**s) * mode for mode, value in modes)


def disc_solution(mesh: fd.MeshGeometry, s: float) -> tuple[Any, Any]:
    """The exact solution, one eigenfunction, and the right-hand side that gives it."""
    x, y = fd.SpatialCoordinate(mesh)
    zero, r = float(jn_zeros(1, 1)[0]), fd.sqrt(x * x + y * y)
    mode = 0.977410601343874 * (x + y) / r * fd.bessel_J(1, zero * r)
    return mode, fd.Constant(zero ** (2 * s)) * mode


def error(u: fd.Function, exact: Any) -> float:
    """The L² error as the paper measures it."""
    return fd.assemble((u - exact) ** 2 * GAUSS) ** 0.5


def _mesh(cells: np.ndarray, points: np.ndarray) -> fd.MeshGeometry:
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, cells, points, fd.COMM_WORLD))
