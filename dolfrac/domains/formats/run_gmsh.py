"""Meshes model.geo into model.msh in the current folder. A script: it must not load dolfrac, and with it MPI."""

import math
import os
import pickle
import resource
import signal
import sys
import threading

_PARSE_SECONDS = 30  # to build the geometry; meshing it may take longer


def refuse(reason: str) -> None:
    print(" ".join(reason.split()), file=sys.stderr, flush=True)
    os._exit(2)


def mesh(size: float | None, memory: float) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        watchdog = threading.Timer(_PARSE_SECONDS, refuse, [f"its program still runs after {_PARSE_SECONDS} seconds"])
        watchdog.start()
        gmsh.open("model.geo")
        watchdog.cancel()
        dim = gmsh.model.getDimension()
        if dim < 1:
            refuse("it defines no curve, surface or volume")
        box = gmsh.model.getBoundingBox(-1, -1)
        extents = sorted(high - low for low, high in zip(box[:3], box[3:], strict=True))[-dim:]
        if size:
            gmsh.model.mesh.clear()
            for name, value in {"Max": size, "Min": 0, "Factor": 1, "FromPoints": 0}.items():
                gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
        largest = gmsh.option.getNumber("Mesh.MeshSizeMax")
        cells = math.prod(min(extent / largest, 1e90) for extent in extents) * (1, 2.3, 5)[dim - 1]
        if 1500 * cells > memory:
            refuse(
                f"the size {largest:g} gives about {cells:.1e} cells, which will not fit in memory. Use a larger size"
            )
        if not len(gmsh.model.mesh.getElementTypes(dim)):
            gmsh.model.mesh.generate(dim)
        options = {"SaveAll": not gmsh.model.getPhysicalGroups(dim), "MshFileVersion": 4.1, "Binary": 1, "Format": 1}
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write("model.msh")
    except Exception as error:
        refuse(str(error))


if __name__ == "__main__":
    size, memory = pickle.load(sys.stdin.buffer)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform == "linux" and resource.getrlimit(resource.RLIMIT_DATA)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(0.8 * memory),) * 2)
    mesh(size, memory)
