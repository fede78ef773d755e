"""What slicers record beside a 3MF model: which of its meshes only steer the printing."""

from collections import defaultdict
from dataclasses import dataclass
from xml.parsers import expat

from cloudindex.readers.formats.three_mf.package import Attributes, Package

SETTINGS = ("/metadata/slic3r_pe_model.config", "/metadata/model_settings.config")
"""PrusaSlicer's, and that of Bambu Studio and OrcaSlicer."""
ROLES = {
    **dict.fromkeys(("ModelPart", "normal_part"), ""),
    **dict.fromkeys(("NegativeVolume", "negative_part"), "negative volumes (which are not cut out of the model)"),
    **dict.fromkeys(("SupportBlocker", "support_blocker"), "support blockers"),
    **dict.fromkeys(("SupportEnforcer", "support_enforcer"), "support enforcers"),
}
"""By a volume's type. Those of any other type are modifiers."""


@dataclass
class Volume:
    """A piece of an object: a run of its triangles, or else one of its components."""

    type: str
    triangles: range | None
    component_id: str

    @property
    def role(self) -> str:
        """What it is, if it is no part of the model's surface."""
        return ROLES.get(self.type, "modifiers")


def read_volumes(package: Package, notes: list[str]) -> dict[str, list[Volume]]:
    """The volumes of the root part's objects, by object id."""
    volumes: dict[str, list[Volume]] = {}
    for part in SETTINGS:
        if part in package:
            try:
                volumes |= _read_settings(package, part)
            except (expat.ExpatError, LookupError, ValueError):
                notes.append(f"its slicer settings in {part} are invalid, so any modifiers were sampled with the model")
    return volumes


def _read_settings(package: Package, part: str) -> dict[str, list[Volume]]:
    volumes: dict[str, list[Volume]] = defaultdict(list)
    parents: list[tuple[str, Attributes]] = []

    def start(tag: str, attributes: Attributes) -> None:
        tags = [parent for parent, _ in parents[-2:]]
        if tags[-1:] == ["object"] and tag in ("volume", "part"):
            volumes[parents[-1][1]["id"]].append(_volume(attributes))
        elif tags in (["object", "volume"], ["object", "part"]) and tag == "metadata":
            volume = volumes[parents[-2][1]["id"]][-1]
            if attributes.get("key") in ("volume_type", "part_type"):
                volume.type = attributes["value"]
            elif attributes.get("key") == "modifier" and attributes["value"] == "1" and not volume.role:
                volume.type = "ParameterModifier"  # Early versions have no other types.
        parents.append((tag, attributes))

    def end(tag: str) -> None:
        parents.pop()

    package.parse(part, start, end)
    return volumes


def _volume(attributes: Attributes) -> Volume:
    triangles = None
    if "firstid" in attributes:
        triangles = range(int(attributes["firstid"]), int(attributes["lastid"]) + 1)
    return Volume(attributes.get("subtype", "ModelPart"), triangles, attributes.get("id", ""))
