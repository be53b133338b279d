"""FreeFEM's meshes. They share the ending .msh with gmsh's."""

import numpy as np

from dolfrac.mesh.cells import SIMPLICES, Block, RawMesh
from dolfrac.readers.formats import decks
from dolfrac.readers.formats.records import rows_by_value
from dolfrac.readers.formats.source import Source


def read(source: Source) -> RawMesh:
    """Three counts are followed by as many vertices, cells and boundary facets, each ending in its label."""
    values, counts = decks.numbers(source.text)
    sizes = values[:3].astype(int)
    if len(counts) != 1 + sizes.sum():
        raise ValueError("it starts as a FreeFEM mesh, but does not have the lines that its first line announces")
    starts = 1 + np.append(0, np.cumsum(sizes))
    offsets = np.append(0, np.cumsum(counts))[starts]
    points, *tables = (values[offsets[k] : offsets[k + 1]].reshape(sizes[k], -1) for k in range(3) if sizes[k])
    blocks = [
        Block(SIMPLICES[rows.shape[1] - 3], rows[:, :-1].astype(np.int64) - 1, rows_by_value(rows[:, -1]))
        for rows in tables
    ]
    return RawMesh(points[:, :-1], blocks)
