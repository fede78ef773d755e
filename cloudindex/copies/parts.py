"""The triangles of stored clouds, read again from their files."""

import threading
from contextlib import closing, suppress
from functools import lru_cache
from itertools import takewhile

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.cloud import Mesh, denormalizing, normalized
from cloudindex.collection.snapshot import Snapshot
from cloudindex.copies.facets import SAMPLED, Facets
from cloudindex.errors import CloudIndexError
from cloudindex.readers.base import Cloud, ReadOptions
from cloudindex.readers.files import MESHES, read_file
from cloudindex.readers.folders.walk import split_extension

KEPT_TRIANGLES = 2_000_000  # About 800 MB. With fewer, the parts of a family are read more often.
WITH_FACES = (*MESHES, ".step", ".stp", ".npz", ".h5", ".hdf5")


class Part:
    """The mesh of a cloud, in the units of its file, and the transform from there to the cloud as it is stored."""

    def __init__(self, mesh: Mesh, to_cloud: np.ndarray) -> None:
        self.mesh = mesh
        self.to_cloud = to_cloud

    @cached_property
    def facets(self) -> Facets:
        """The mesh, ready to be compared."""
        return Facets(self.mesh)


class Parts:
    """The meshes of an index, or those that were given for a second set."""

    def __init__(self, snapshot: Snapshot | None) -> None:
        self.given: dict[str, Mesh] = {}
        self._snapshot = snapshot
        self._kept: dict[str, Part] = {}
        self._lacking: dict[str, bool] = {}
        """For each cloud whose triangles cannot be had, whether it may still have come from a mesh."""
        self._lock = threading.Lock()
        self._read = lru_cache(maxsize=1)(self._meshes_beside)

    def may_be_mesh(self, name: str) -> bool:
        """Whether a cloud came from a mesh, or else nothing shows that it did not."""
        return bool(self.get(name)) or self._lacking.get(name, False)

    def _looks_sampled(self, name: str) -> bool:
        """An index keeps no such mark. But a mesh gives a known number of points, and only some formats have faces."""
        if self._snapshot is None:
            return name in self.given
        count = self._snapshot.column("counts")[self._snapshot.row_of[name]]
        if (origin := self._snapshot.origins.origin_of(name)) is None:
            return bool(count == self._snapshot.manifest.settings.mesh_points)
        has_faces = split_extension(origin[1].name)[1].lower().removesuffix(".gz") in WITH_FACES
        return bool(has_faces and count == origin[0].reading["mesh_points"])

    def get(self, name: str) -> Part | None:
        """A cloud's mesh, if it has one whose samples are that very cloud."""
        if (part := self._kept.get(name)) or name in self._lacking or not self._looks_sampled(name):
            return part
        if part := Part(self.given[name], np.eye(4)) if name in self.given else self._from_file(name):
            with self._lock:
                while sum(len(own.mesh.triangles) + SAMPLED for own in self._kept.values()) > KEPT_TRIANGLES:
                    del self._kept[next(iter(self._kept))]
                self._kept[name] = part
        return part

    def _from_file(self, name: str) -> Part | None:
        assert self._snapshot
        origin, clouds = self._snapshot.origins.origin_of(name), None
        with suppress(CloudIndexError):  # The file is gone or broken, or its reader is not installed.
            clouds = origin and self._read(origin[1].ids[0])
        stored = np.sort(self._snapshot.points(self._snapshot.row_of[name]), axis=0)
        how = self._snapshot.manifest.settings.normalize
        for cloud in clouds or []:
            is_named = not cloud.key or name.endswith(f"/{cloud.key}") or len(clouds or []) == 1
            if is_named and cloud.mesh and cloud.points.shape == stored.shape:
                apart = np.abs(np.sort(normalized(cloud.points, how), axis=0) - stored).max()
                if apart <= 1e-6 * np.ptp(stored, axis=0).max():
                    return Part(cloud.mesh, np.linalg.inv(denormalizing(cloud.points, how)))
        self._lacking[name] = clouds != [] or self._snapshot.origins.state_of(name) == "changed"
        return None

    def _meshes_beside(self, name: str) -> list[Cloud]:
        """All those of a cloud's file. A file of points is read no further than its first cloud."""
        assert self._snapshot
        file, reading = self._snapshot.origins.file_of(name)
        with closing(read_file(file, ReadOptions(**reading), skip=lambda key, error: None)) as clouds:
            return list(takewhile(lambda cloud: cloud.mesh, clouds))
