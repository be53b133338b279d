"""Meshes a geometry into model.msh in the current folder. A script: it must not load dolfrac, and with it MPI."""

import itertools
import math
import os
import pickle
import resource
import signal
import sys
import threading
from collections import Counter
from pathlib import Path

_PARSE_SECONDS = 30  # to build the geometry; meshing it may take longer
_CELLS_ACROSS = 20  # a CAD model's diagonal, if no size is given


def refuse(reason: str) -> None:
    print(" ".join(reason.split()), file=sys.stderr, flush=True)
    os._exit(2)


def import_shapes(name: str, warnings: list[str]) -> None:
    """Build the model from a CAD file. Parts that touch are joined, and each part and each side gets a tag."""
    import gmsh

    model, occ = gmsh.model, gmsh.model.occ
    occ.importShapes(name, highestDimOnly=False)  # unlike gmsh.open, it never takes a file for a script
    occ.synchronize()
    if name.endswith(".iges") and model.getDimension() == 2:
        fill_faces(warnings)
    dim = model.getDimension()
    if dim < 1:
        return
    loose = [face for face in model.getEntities(2) if dim == 3 and not len(model.getAdjacencies(*face)[0])]
    if loose:
        warnings.append(f"The solids make the domain; {len(loose)} face(s) that bound no solid are left out.")
    parts = model.getEntities(dim)
    labels = [model.getEntityName(*part).rpartition("/")[2].replace('"', "") for part in parts]
    pieces = occ.fragment(parts, [])[1] if len(parts) > 1 else [parts]
    occ.synchronize()
    model.removePhysicalGroups()
    for number, own in enumerate(pieces, 1):
        model.addPhysicalGroup(dim, [tag for _, tag in own], number)
    for label in dict.fromkeys(labels):
        if label and not label.startswith("Open CASCADE"):  # its name for a part that has none
            own = [tag for known, own in zip(labels, pieces, strict=True) if known == label for _, tag in own]
            if labels.count(label) == 1:
                model.setPhysicalName(dim, labels.index(label) + 1, label)
            else:
                model.addPhysicalGroup(dim, own, len(parts) + labels.index(label) + 1, label)
    for _, tag in model.getEntities(dim - 1):
        model.addPhysicalGroup(dim - 1, [tag], tag)


def fill_faces(warnings: list[str]) -> None:
    """IGES usually stores a solid as loose faces. Sew them, and fill them if they close."""
    import gmsh

    model, occ = gmsh.model, gmsh.model.occ
    box = model.getBoundingBox(-1, -1)
    tolerance = 1e-6 * math.dist(box[:3], box[3:])
    occ.healShapes([], tolerance, fixDegenerated=False, fixSmallEdges=False, fixSmallFaces=False, makeSolids=False)
    occ.synchronize()
    edges = {
        face: [abs(tag) for _, tag in model.getBoundary([(2, face)], combined=False)]
        for _, face in model.getEntities(2)
    }
    uses = Counter(edge for own in edges.values() for edge in own)
    shells: list[set[int]] = []  # the edges of each connected set of faces
    for own in map(set, edges.values()):
        shells = [shell for shell in shells if not shell & own] + [own.union(*(s for s in shells if s & own))]
    closed = [all(uses[edge] > 1 or occ.getMass(1, edge) <= tolerance for edge in shell) for shell in shells]
    if any(closed):
        if not all(closed) or max(uses.values()) > 2:
            refuse("its loose faces do not all bound solids. Export it as STEP")
        loops = [[face for face, own in edges.items() if shell.issuperset(own)] for shell in shells]
        boxes = [occ.getBoundingBox(3, occ.addVolume([occ.addSurfaceLoop(faces)])) for faces in loops]
        for inner, outer in itertools.permutations(boxes, 2):
            if all(outer[k] <= inner[k] + tolerance and inner[k + 3] <= outer[k + 3] + tolerance for k in range(3)):
                refuse("its loose faces form shells within shells, and do not say which is solid. Export it as STEP")
        occ.synchronize()
    elif len(edges) > 1 and min(high - low for low, high in zip(box[:3], box[3:], strict=True)) > tolerance:
        warnings.append("The faces enclose no solid, so the domain is a surface. For a solid, export it as STEP.")


def mesh(name: str, size: float | None, unit: float, memory: float) -> None:
    """`size` is in the user's unit, which is `unit` of the model's."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        warnings: list[str] = []
        if name.endswith(".geo"):
            reason = f"its program still runs after {_PARSE_SECONDS} seconds"
            watchdog = threading.Timer(_PARSE_SECONDS, refuse, [reason])
            watchdog.start()
            gmsh.open(name)
            watchdog.cancel()
        else:
            import_shapes(name, warnings)
        dim = gmsh.model.getDimension()
        if dim < 1:
            refuse("it defines no curve, surface or volume")
        box = gmsh.model.getBoundingBox(-1, -1)
        extents = sorted(high - low for low, high in zip(box[:3], box[3:], strict=True))[-dim:]
        if not size and not name.endswith(".geo"):
            size = float(f"{math.hypot(*extents) / unit / _CELLS_ACROSS:.1g}")
            warnings.append(f"The file sets no size for the cells, so {size:g} is used. Choose one with --size.")
        if size:
            gmsh.model.mesh.clear()
            for option, value in {"Max": size * unit, "Min": 0, "Factor": 1, "FromPoints": 0}.items():
                gmsh.option.setNumber(f"Mesh.MeshSize{option}", value)
        largest = gmsh.option.getNumber("Mesh.MeshSizeMax")
        cells = math.prod(min(extent / largest, 1e90) for extent in extents) * (1, 2.3, 5)[dim - 1]
        if 1500 * cells > memory:
            refuse(
                f"the size {largest / unit:g} gives about {cells:.1e} cells, which will not fit in memory. "
                "Use a larger size"
            )
        if not len(gmsh.model.mesh.getElementTypes(dim)):
            gmsh.model.mesh.generate(dim)
        for _, tag in gmsh.model.getEntities(dim):
            is_saved = len(gmsh.model.getPhysicalGroupsForEntity(dim, tag)) or not gmsh.model.getPhysicalGroups(dim)
            if is_saved and not len(gmsh.model.mesh.getElementTypes(dim, tag)):
                part = f"{('curve', 'surface', 'volume')[dim - 1]} {tag}"
                if not name.endswith(".geo"):
                    refuse(f"its {part} got no cells. Try a smaller size")
                warnings.append(f"gmsh put no cells in {part}, so the domain may lack it.")
        Path("warnings.txt").write_text("\n".join(warnings), encoding="utf-8")
        options = {"SaveAll": not gmsh.model.getPhysicalGroups(dim), "MshFileVersion": 4.1, "Binary": 1, "Format": 1}
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.write("model.msh")
    except Exception as error:
        refuse(f"{str(error).rstrip('.')}{'. Export it as STEP, which keeps solids whole' * name.endswith('.iges')}")


if __name__ == "__main__":
    name, size, unit, memory = pickle.load(sys.stdin.buffer)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform == "linux" and resource.getrlimit(resource.RLIMIT_DATA)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(0.8 * memory),) * 2)
    mesh(name, size, unit, memory)
