"""Noticing that a user has changed a mesh's coordinates, which makes stale all that was computed from them."""

import zlib
from collections.abc import Callable

from dolfinx.mesh import Mesh


class Placement:
    """Remembers where the nodes of some meshes lie now."""

    def __init__(self, *meshes: Mesh) -> None:
        self._meshes = meshes
        self._checksums = self._current()

    def _current(self) -> list[int]:
        return [zlib.crc32(mesh.geometry.x) for mesh in self._meshes]

    def moved(self) -> bool:
        """Whether a node has moved since, on any rank. Collective."""
        return bool(self._meshes and self._meshes[0].comm.allreduce(int(self._current() != self._checksums)))


class RebuiltOnMove[T]:
    """What `make` builds from a domain, built again whenever that has moved, or the result's own mesh has."""

    def __init__(self, domain: object, make: Callable[[], T], mesh_of: Callable[[T], Mesh]) -> None:
        self._watched = [domain] if isinstance(domain, Mesh) else []
        self._make, self._mesh_of = make, mesh_of
        self._made: tuple[T, Placement] | None = None

    def current(self) -> T:
        """The result for the coordinates as they are now. Collective."""
        if self._made is None or self._made[1].moved():
            result = self._make()
            self._made = result, Placement(*self._watched, self._mesh_of(result))
        return self._made[0]
