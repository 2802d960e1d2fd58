"""Meshes with cells that are far flatter than wide. ``aspect`` is the ratio, and ``n`` sets the size."""

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay


def prisms(n, aspect):
    return fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), 8, layer_height=1 / n / aspect)


def hexahedra(n, aspect):
    return fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True), 8, layer_height=1 / n / aspect)


def quadrilaterals(n, aspect):
    return fd.RectangleMesh(4 * n, 2 * n, 1, 1 / 2 / aspect, quadrilateral=True)


def shell(n, aspect):
    sphere = fd.UnitIcosahedralSphereMesh(n.bit_length() - 3)
    return fd.ExtrudedMesh(sphere, 8, layer_height=4 / n / aspect, extrusion_type="radial")


def sea(n, aspect):
    """Layers that follow a bed which shoals to a twentieth."""
    mesh = prisms(n, aspect)
    x, y, z = mesh.coordinates.dat.data.T
    z *= 0.05 + 0.95 * x * (1 - y * (1 - y))
    return mesh


def slivers(n, jitter):
    """The Delaunay tetrahedra of ``n³`` points that lie about ``jitter`` off a lattice. Some are nearly flat."""
    points = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j, 0 : 1 : n * 1j].reshape(3, -1).T
    points += jitter * np.random.default_rng(0).standard_normal(points.shape)
    return fd.Mesh(plex_from_cell_list(3, Delaunay(points).simplices, points, fd.COMM_WORLD))


MESHES = {make.__name__: make for make in (prisms, hexahedra, quadrilaterals, shell, sea)}
