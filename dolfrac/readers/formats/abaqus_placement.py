"""Where Abaqus puts nodes: its coordinate systems, and the placing of instances."""

import numpy as np
from scipy.spatial.transform import Rotation

from dolfrac.core.parallel import Array
from dolfrac.readers.formats import decks
from dolfrac.readers.formats.source import UnsupportedError

GLOBAL = (np.zeros(3), np.eye(3))


def located(coordinates: Array, form: str, frame: tuple[Array, Array]) -> Array:
    """The points with these rectangular (R), cylindrical (C) or spherical (S) coordinates in a *SYSTEM."""
    match form.upper()[:1]:
        case "C":
            coordinates = decks.from_cylindrical(*coordinates.T)
        case "S":
            coordinates = decks.from_spherical(*coordinates.T)
        case letter if letter != "R":
            raise UnsupportedError(f"*NODE has SYSTEM={form}. Use R, C or S")
    origin, axes = frame
    return origin + coordinates @ axes


def system(values: Array, counts: Array) -> tuple[Array, Array]:
    """The origin and the axes that the data lines of *SYSTEM give."""
    if not len(rows := decks.table(values, counts, 6)):
        return GLOBAL
    origin, on_axis = rows[0, :3], rows[0, 3:]
    if len(rows) > 1:
        return origin, decks.axes(on_axis - origin, rows[1, :3] - origin, "a *SYSTEM")
    if counts[0] <= 3 or (on_axis == origin).all():
        return origin, np.eye(3)
    return origin, decks.axes(np.eye(3)[2], on_axis - origin, "a *SYSTEM")[[1, 2, 0]]


def placed(points: Array, rows: Array) -> Array:
    """An instance is first shifted, and then turned about the line through two points."""
    if len(rows) and not rows[0, 3:].any():
        points, rows = points + rows[0, :3], rows[1:]
    if not len(rows) or not rows[0, 6]:
        return points
    start, axis = rows[0, :3], rows[0, 3:6] - rows[0, :3]
    if not axis.any():
        raise ValueError("an *INSTANCE is turned about an axis of length zero")
    return start + Rotation.from_rotvec(rows[0, 6] * axis / np.linalg.norm(axis), degrees=True).apply(points - start)
