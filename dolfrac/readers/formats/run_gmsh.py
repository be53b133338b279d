"""Meshes a geometry in the current folder, or finds points on it. A script: it must not load dolfrac, and so MPI."""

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


def build(name: str) -> list[str]:
    """Make the model, the same each time. Returns warnings."""
    import gmsh

    warnings: list[str] = []
    if name.endswith(".geo"):
        watchdog = threading.Timer(_PARSE_SECONDS, refuse, [f"its program still runs after {_PARSE_SECONDS} seconds"])
        watchdog.start()
        gmsh.open(name)
        watchdog.cancel()
    else:
        import_shapes(name, warnings)
    return warnings


def save_curved_parts() -> None:
    """Write the vertices of the elements of each curve and surface that is neither straight nor only a mesh itself."""
    import gmsh

    model, parts = gmsh.model, []
    curved = {
        entity
        for entity in model.getEntities(1) + model.getEntities(2)
        if not model.getType(*entity).startswith(("Line", "Plane", "Discrete", "Partition", "Boundary layer"))
    }
    # The straight sides of a curved surface count too, so that their nodes stay on them.
    rims = [(1, abs(tag)) for face in curved if face[0] == 2 for tag in model.getAdjacencies(*face)[1].tolist()]
    sides = {side for side in rims if model.getType(*side) == "Line"} - curved
    for entity in sorted(curved | sides):
        for kind in model.mesh.getElementTypes(*entity):
            count, corners = model.mesh.getElementProperties(kind)[3::2]
            points = model.mesh.getNodesByElementType(kind, entity[1], returnParametricCoord=False)[1]
            parts.append((entity, entity in sides, points.reshape(-1, count, 3)[:, :corners].copy()))
    Path("curved.pickle").write_bytes(pickle.dumps((gmsh.option.getNumber("Mesh.ScalingFactor"), parts)))


def project(name: str, groups: dict[tuple[int, int], list[float]]) -> None:
    """Write the closest points on each curve or surface to those given for it."""
    import gmsh

    try:
        build(name)
        found = {entity: gmsh.model.getClosestPoint(*entity, points)[0].copy() for entity, points in groups.items()}
        Path("closest.pickle").write_bytes(pickle.dumps(found))
    except Exception as error:
        refuse(str(error))


def mesh(name: str, size: float | None, unit: float, memory: float) -> None:
    """`size` is in the user's unit, which is `unit` of the model's."""
    import gmsh

    try:
        warnings = build(name)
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
        save_curved_parts()
    except Exception as error:
        refuse(f"{str(error).rstrip('.')}{'. Export it as STEP, which keeps solids whole' * name.endswith('.iges')}")


def main() -> None:
    task, memory, *arguments = pickle.load(sys.stdin.buffer)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform == "linux" and resource.getrlimit(resource.RLIMIT_DATA)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(0.8 * memory),) * 2)
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if task == "mesh":
        name, size, unit = arguments
        mesh(name, size, unit, memory)
    else:
        project(*arguments)


if __name__ == "__main__":
    main()
