"""A copy of the geometry that gmsh has meshed, kept so that refinement can follow its curves and surfaces."""

import itertools
import pickle
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dolfrac.core import checks, scripts
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.mesh.attachments import Groups, Outline
from dolfrac.mesh.cells import RawMesh, fingerprints
from dolfrac.mesh.children import entities

SCRIPT = Path(__file__).with_name("run_gmsh.py")


@dataclass(frozen=True)
class GmshModel:
    """The `files` from which gmsh builds the model called `name`.

    Attributes:
        scale: The mesh's lengths over the model's.
        parts: The dimension and number of each curve and surface, whether it is straight, and the vertices of its
            elements, with the shape (element, vertex, 3).
    """

    name: str
    files: dict[str, bytes]
    scale: float
    parts: list[tuple[tuple[int, int], bool, Array]]

    @staticmethod
    def meshed(model: Path, files: dict[str, bytes], unit: float) -> "GmshModel | None":
        """The model that gmsh has just meshed; or None if elements need not lie on one curve or surface each."""
        if model.suffix == ".geo" and re.search(rb"\bCompound\s+(Curve|Line|Surface)", files[model.name]):
            return None
        factor, parts = pickle.loads(model.with_name("curved.pickle").read_bytes())
        return GmshModel(model.name, files, factor / unit, parts)

    def outline(self, raw: RawMesh) -> Outline | None:
        """Which edges and faces of the mesh stand for the model's curves and surfaces, if any do."""
        cells, gdim = raw.blocks[0], raw.points.shape[1]
        parts = [
            (entity, corners[:, :, :gdim] * self.scale)
            for entity, straight, corners in self.parts
            if entity[0] <= min(cells.dim, gdim - 1) and (gdim == 3 or not straight)
        ]
        if not parts:
            return None
        from scipy.spatial import KDTree

        # Elements are matched by place, as reading renumbers the nodes, and those of a slit coincide.
        tree = KDTree(np.unique(np.concatenate([corners.reshape(-1, gdim) for _, corners in parts]), axis=0))
        reach = 1e-13 * np.abs(raw.points).max()
        place = tree.query(raw.points, distance_upper_bound=reach)[1]
        members: Groups = {}
        for dim in {entity[0] for entity, _ in parts}:
            local = entities(cells.kind, dim)
            cell, which = np.nonzero((place < tree.n)[cells.vertices][:, local].all(axis=2))
            nodes = cells.vertices[cell[:, None], local[which]]
            by_place, keys = fingerprints(place[nodes]).sum(axis=1), fingerprints(nodes).sum(axis=1)
            for entity, corners in parts:
                if entity[0] == dim and corners.shape[1] >= local.shape[1]:  # a quadrilateral may have been split
                    subsets = list(itertools.combinations(range(corners.shape[1]), local.shape[1]))
                    given = fingerprints(tree.query(corners)[1][:, subsets]).sum(axis=2)
                    if len(found := keys[np.isin(by_place, given)]):
                        members[entity] = np.union1d(members.get(entity, found), found)
        return Outline(replace(self, parts=[]).closest, members, np.flatnonzero(place < tree.n)) if members else None

    def closest(self, groups: Groups) -> Groups:
        """For the points of each curve or surface, the closest ones on it."""
        given = {entity: (points / self.scale).ravel().tolist() for entity, points in groups.items()}
        with tempfile.TemporaryDirectory() as folder:
            for name, content in self.files.items():
                Path(folder, name).write_bytes(content)
            status, reason = scripts.run(SCRIPT, ("project", checks.memory(), self.name, given), folder)
            if status:
                raise InputError(
                    f"gmsh cannot find the new nodes on the mesh's geometry: {reason.rstrip('.')}. "
                    "To refine the polygon instead, have gmsh save the mesh as .msh, and read that."
                )
            found = pickle.loads(Path(folder, "closest.pickle").read_bytes())
        return {entity: points.reshape(-1, 3) * self.scale for entity, points in found.items()}
