"""Meshes whose cells are far flatter than wide. ``aspect`` is the ratio, and ``n`` sets the size."""

import firedrake as fd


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


MESHES = {make.__name__: make for make in (prisms, hexahedra, quadrilaterals, shell, sea)}
