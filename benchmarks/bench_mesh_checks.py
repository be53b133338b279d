"""The checks of a mesh for folds and seams: their time beside a solve's, and how it grows."""

import time

import harness
from harness import isolated, show


def mesh_named(name, unknowns):
    from mpi4py import MPI

    import dolfinx
    import numpy as np

    if name == "disc":
        return harness.unstructured_disc(unknowns)
    n = round(unknowns ** (1 / 3)) + 1

    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    if name == "turned rod":
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
        mesh.geometry.x[:] = mesh.geometry.x * [1, 1e-3, 1e-3] @ turn
    return mesh


def seconds(name, unknowns, solve):
    import dolfrac
    from dolfrac.mesh import boundary, quality

    def timed(task):
        start = time.process_time()
        task()
        return time.process_time() - start

    if solve:
        dolfrac.solve(dolfrac.Problem(mesh_named(name, 1000), 0.5))  # compiles the forms
    mesh = mesh_named(name, unknowns)
    found = {"facets": timed(lambda: boundary.own_facets(mesh))}  # a solve needs them anyway
    found |= {key: timed(lambda: quality.check_mesh(mesh)) for key in ("check", "again")}
    if solve:
        found["solve"] = found["facets"] + timed(lambda: dolfrac.solve(dolfrac.Problem(mesh, 0.5)))
    return found


def main():
    for name in ("disc", "tetrahedra", "turned rod"):
        print(f"Mesh checks, 250,000 unknowns, {name}")
        small, large = isolated(seconds, name, 62_500, False), isolated(seconds, name, 250_000, name != "turned rod")
        if "solve" in large:
            show("time over that of a solve", large["check"] / large["solve"], 0.1)
        show("time over that for a quarter of the unknowns", large["check"] / small["check"], 5)
        show("time of a second check over that of the first", large["again"] / large["check"], 0.05)


if __name__ == "__main__":
    harness.run(main, globals())
