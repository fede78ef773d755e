"""The manifest: the attributes of the root group, which name the live segments."""

import json
from dataclasses import dataclass, field
from typing import Any

from cloudindex.base.cloud import MAX_DIMENSION
from cloudindex.base.options import METRICS, NORMALIZATIONS
from cloudindex.base.types import Metric, Normalization
from cloudindex.errors import DamageError, StoreError
from cloudindex.store.storage import (
    METADATA,
    SEGMENT_NAME,
    Storage,
    checksum,
    how_to_restore,
    raise_unreadable,
)

FORMAT_VERSION = 2
KEY = "cloudindex"
# Fields that are attributes of their own, since an earlier release refuses one that it does not know.
BESIDE = "left_out", "ledger"


@dataclass(frozen=True)
class Settings:
    """The choices of a build that hold for every cloud and query of the index."""

    metric: Metric
    normalize: Normalization
    mesh_points: int
    columns: int | str | list[int] | list[str] | None
    seed: int
    organised: bool = False
    drop_zeros: bool = False

    @property
    def format_version(self) -> int:
        """The earliest that holds these settings, so that an earlier release opens the index if it can."""
        return 2 if self.organised or self.drop_zeros else 1


@dataclass(frozen=True)
class Entry:
    """A live segment: its name, the checksum of its metadata, and the rows that no longer count."""

    name: str
    checksum: int
    removed: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class LedgerEntry:
    """The group that says where the clouds came from: its name, and the checksum and size of its metadata."""

    name: str
    checksum: int
    size: int
    released: list[str] = field(default_factory=list)
    """The ids that were removed or replaced since it was written."""


@dataclass(frozen=True)
class Manifest:
    """One committed state."""

    commit: str
    settings: Settings
    dimension: int
    segments: list[Entry]
    skipped: dict[str, str]
    """The cause for each broken file."""
    retired: dict[str, float]
    """When each segment that is only kept for its readers stopped being live."""
    left_out: list[dict[str, Any]] = field(default_factory=list)
    """The kinds of files and arrays that were passed over."""
    ledger: LedgerEntry | None = None

    @property
    def groups(self) -> set[str]:
        """The names of all that this state needs."""
        return {entry.name for entry in (*self.segments, self.ledger) if entry}


def _canonical(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=vars).encode()


def group_metadata(attributes: Any, **others: Any) -> bytes:
    """The metadata of a Zarr group with our attributes."""
    return _canonical({"zarr_format": 3, "node_type": "group", "attributes": {KEY: attributes, **others}})


def encode(manifest: Manifest) -> bytes:
    """The root's metadata."""
    version = manifest.settings.format_version
    settings = dict(vars(manifest.settings))
    if version == 1:
        del settings["organised"], settings["drop_zeros"]
    body = vars(manifest) | {"format_version": version, "settings": settings}
    beside = {key: {"value": own, "checksum": checksum(_canonical(own))} for key in BESIDE if (own := body.pop(key))}
    return group_metadata(body | {"checksum": checksum(_canonical(body))}, **beside)


def is_count(value: Any, least: int = 0) -> bool:
    """Whether a value from JSON is a whole number of at least `least`."""
    return type(value) is int and least <= value < 2**63


def decode(content: bytes, name: str) -> Manifest:
    """The manifest in the root's metadata, checked."""
    damaged = DamageError(f"{name} is damaged: its manifest, {METADATA}, was altered or cut short. {how_to_restore()}")
    try:
        attributes = json.loads(content).get("attributes", {})
        body = attributes.get(KEY)
    except (ValueError, AttributeError, RecursionError):
        raise damaged from None
    if not isinstance(body, dict):
        raise StoreError(f"{name} is a Zarr store but not a cloudindex index. Give the path that build wrote.")
    version = body.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{name} has format version {version}, newer than the {FORMAT_VERSION} that this cloudindex reads. "
            "Upgrade cloudindex."
        )
    if body.pop("checksum", None) != checksum(_canonical(body)) or body.pop("format_version", None) not in (1, 2):
        raise damaged
    try:
        body["settings"] = Settings(**body["settings"])
        body["segments"] = [Entry(**entry) for entry in body["segments"]]
        beside = {key: attributes[key] for key in BESIDE if key in attributes}
        is_intact = all(own["checksum"] == checksum(_canonical(own["value"])) for own in beside.values())
        body |= {key: own["value"] for key, own in beside.items()}
        body["ledger"] = LedgerEntry(**body["ledger"]) if "ledger" in body else None
        manifest = Manifest(**body)
        if is_intact and _is_sound(manifest):
            return manifest
    except (TypeError, KeyError, AttributeError):
        pass
    raise damaged


def _is_sound(manifest: Manifest) -> bool:
    settings = manifest.settings
    names = [entry.name for entry in manifest.segments]
    return (
        settings.metric in METRICS
        and settings.normalize in NORMALIZATIONS
        and is_count(settings.seed)
        and is_count(settings.mesh_points, 1)
        and is_count(manifest.dimension, 1)
        and manifest.dimension <= MAX_DIMENSION
        and len(set(names)) == len(names)
        and all(SEGMENT_NAME.fullmatch(name) for name in [*manifest.groups, *manifest.retired.keys()])
        and (manifest.ledger is None or is_count(manifest.ledger.size, 1))
        and all(is_count(row) for entry in manifest.segments for row in entry.removed)
    )


def read(storage: Storage) -> tuple[Manifest, Any]:
    """The last committed manifest, and the token that replaces it."""
    try:
        content, token = storage.read_manifest()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise StoreError(
            f"{storage.name} is not an index: it has no {METADATA}. Check the path, or run build to make or finish one."
        ) from None
    except OSError as error:
        raise_unreadable(error, storage.name)
    return decode(content, storage.name), token
