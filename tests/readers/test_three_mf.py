"""3MF as its specification has it, and as slicers write it."""

import random
from itertools import product

import numpy as np
import pytest

from cloudindex import CloudIndexError
from tests.readers.samples import zipped

SCHEMAS = "http://schemas.microsoft.com/3dmanufacturing/"
CORE = SCHEMAS + "core/2015/02"
PRODUCTION = SCHEMAS + "production/2015/06"
SIDES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
UNIT_CUBE = [[0, 0, 0], [1, 1, 1]]
FAR = 'transform="1 0 0 0 1 0 0 0 1 5 0 0"'
ITEM = '<item objectid="1"/>'


def cubes(*shifts, extra=""):
    """One mesh of unit cubes, each moved along x."""
    points = [(x + shift, y, z) for shift in shifts for x, y, z in product((0, 1), repeat=3)]
    quads = [np.add(side, 8 * number) for number in range(len(shifts)) for side in SIDES]
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in points)
    triangles = "".join(
        f'<triangle v1="{a}" v2="{b}" v3="{c}"/><triangle v1="{a}" v2="{c}" v3="{d}"/>' for a, b, c, d in quads
    )
    return f"<mesh><vertices>{vertices}</vertices><triangles>{triangles}</triangles>{extra}</mesh>"


CUBE = f'<object id="1">{cubes(0)}</object>'


def model(objects=CUBE, build=ITEM, attributes=""):
    return (
        f'<model xmlns="{CORE}" xmlns:p="{PRODUCTION}" {attributes}>'
        f"<resources>{objects}</resources><build>{build}</build></model>"
    )


def package(root, parts=(), target="/3D/a.model", name="3D/a.model", links=""):
    links += f'<Relationship Target="{target}" Type="{SCHEMAS}2013/01/3dmodel"/>'
    return zipped({"_rels/.rels": f"<Relationships>{links}</Relationships>", name: root} | dict(parts))


@pytest.fixture
def bounds(read):
    def bounds(content):
        points = read("a.3mf", content, mesh_points=500)
        return np.round(np.array([points.min(axis=0), points.max(axis=0)], float), 5).tolist()

    return bounds


@pytest.mark.parametrize(
    ("unit", "side"),
    [("micron", 0.001), ("millimeter", 1), ("centimeter", 10), ("inch", 25.4), ("foot", 304.8), ("meter", 1000)],
)
def test_vertices_and_shifts_are_in_millimetres(unit, side, bounds):
    content = package(model(build=f'<item objectid="1" {FAR}/>', attributes=f'unit="{unit}"'))
    np.testing.assert_allclose(bounds(content), np.multiply([[5, 0, 0], [6, 1, 1]], side))


def test_each_part_has_its_own_unit_and_only_the_root_has_a_build(bounds):
    root = model("", f'<item objectid="1" p:path="/3D/b.model" {FAR}/>', 'unit="centimeter"')
    content = package(root, {"3D/b.model": model(attributes='unit="inch"')})
    assert bounds(content) == [[50, 0, 0], [75.4, 25.4, 25.4]]


@pytest.mark.parametrize(
    ("kind", "end"), [("support", 1), ("solidsupport", 1), ("other", 1), ("surface", 6), ("model", 6)]
)
def test_object_types(kind, end, bounds, caplog):
    objects = f'{CUBE}<object id="2" type="{kind}">{cubes(5)}</object>'
    assert bounds(package(model(objects, ITEM + '<item objectid="2"/>'))) == [[0, 0, 0], [end, 1, 1]]
    assert ("left out" in caplog.text) == (end == 1)


def test_supports_alone_are_sampled_with_a_warning(bounds, caplog):
    assert bounds(package(model(f'<object id="1" type="support">{cubes(0)}</object>'))) == UNIT_CUBE
    assert "only supports" in caplog.text


@pytest.mark.parametrize(
    ("key", "value", "role"),
    [
        ("volume_type", "NegativeVolume", "negative volumes"),
        ("volume_type", "ParameterModifier", "modifiers"),
        ("volume_type", "SupportBlocker", "support blockers"),
        ("volume_type", "SupportEnforcer", "support enforcers"),
        ("modifier", "1", "modifiers"),
    ],
)
def test_prusa_volumes_are_left_out_of_every_instance(key, value, role, bounds, caplog):
    objects = f'<object id="1">{cubes(-9, 0)}</object>'
    objects += '<object id="2"><components><component objectid="1"/></components></object>'
    settings = (
        f'<config><object id="1"><volume firstid="0" lastid="11"><metadata key="{key}" value="{value}"/></volume>'
        '<volume firstid="12" lastid="23"><slic3rpe:text/><metadata key="volume_type" value="ModelPart"/></volume>'
        "</object></config>"
    )
    root = model(objects, f'{ITEM}<item objectid="2" {FAR}/>')
    assert bounds(package(root, {"Metadata/Slic3r_PE_model.config": settings})) == [[0, 0, 0], [6, 1, 1]]
    assert role in caplog.text


@pytest.mark.parametrize("subtype", ["negative_part", "modifier_part", "support_blocker", "support_enforcer"])
@pytest.mark.parametrize("helper", [1, 2], ids=["shared mesh", "own mesh"])
def test_bambu_parts_are_left_out(subtype, helper, bounds, caplog):
    path = 'p:path="/3D/Objects/b.model"'
    components = f'<component {path} objectid="{helper}" {FAR}/><component {path} objectid="1"/>'
    root = model(f'<object id="3"><components>{components}</components></object>', '<item objectid="3"/>')
    settings = f'<part id="{helper}" subtype="{subtype}"/><part id="1" subtype="normal_part"/>'
    parts = {
        "3D/Objects/b.model": model(f'{CUBE}<object id="2">{cubes(0)}</object>', ""),
        "Metadata/model_settings.config": f'<config><object id="3">{settings}</object></config>',
    }
    assert bounds(package(root, parts)) == UNIT_CUBE
    assert "left out" in caplog.text


def test_invalid_slicer_settings_get_a_warning(bounds, caplog):
    assert bounds(package(model(), {"Metadata/model_settings.config": "<config><"})) == UNIT_CUBE
    assert "settings" in caplog.text


FOREIGN = f'<v:a xmlns:v="urn:v"><item objectid="1" {FAR}/></v:a><item xmlns="urn:v" objectid="1" {FAR}/>'
CUBES = {
    "prefix": package(model().replace("<", "<c:").replace("<c:/", "</c:").replace("xmlns=", "xmlns:c=")),
    "foreign elements": package(model(build=ITEM + FOREIGN)),
    "foreign attribute": package(model(build='<item xmlns:v="urn:v" v:path="/none" objectid="1"/>')),
    "undeclared prefix": package(model(build='<item slic3rpe:a="1" objectid="1"/>')),
    "materials": package(model(attributes=f'xmlns:m="{SCHEMAS}material/2015/02" requiredextensions="m p"')),
    "recommended": package(model(attributes='xmlns:v="urn:v" recommendedextensions="v"')),
    "letter case": package(model(), target="/3d/A.MODEL"),
    "encoded target": package(model(), target="/3D/%C3%A9%20a.model", name="3D/é a.model"),
    "encoded entry": package(model(), target="/3D/é.model", name="3D/%c3%a9.model"),
    "relative target": package(model(), target="./x/../3D/a.model"),
    "relative path": package(model("", '<item objectid="1" p:path="b.model"/>'), {"3D/b.model": model()}),
    "UTF-16": package(model().encode("utf-16")),
}


@pytest.mark.parametrize("name", CUBES)
def test_spellings_of_one_cube(name, bounds, caplog):
    assert bounds(CUBES[name]) == UNIT_CUBE
    assert not caplog.text


def test_a_stand_in_mesh_gets_a_warning(bounds, caplog):
    objects = f'<object id="1" s:meshresolution="lowres">{cubes(0)}</object>'
    root = model(objects, attributes=f'xmlns:s="{SCHEMAS}slice/2015/07" requiredextensions="s"')
    assert bounds(package(root)) == UNIT_CUBE
    assert "stand-in" in caplog.text


BEAMS = f'<b:beamlattice xmlns:b="{SCHEMAS}beamlattice/2017/02"/>'
REFUSED = {
    "requires.*urn:new": package(model(attributes='xmlns:m="urn:new" requiredextensions="p m"')),
    "requires.*urn:inner": package(
        model("", '<item objectid="1" p:path="/b"/>'),
        {"b": model(attributes='xmlns:v="urn:inner" requiredextensions="v"')},
    ),
    "levelset.*urn:v": package(
        model(CUBE + '<object id="2"><v:levelset xmlns:v="urn:v"/></object>', ITEM + '<item objectid="2"/>')
    ),
    "beam lattices": package(model(f'<object id="1">{cubes(0, extra=BEAMS)}</object>')),
    "unit 'yard'": package(model(attributes='unit="yard"')),
    "two objects": package(model(CUBE + CUBE)),
    "object '7'": package(model(build='<item objectid="7"/>')),
    "b.model' is missing": package(model(), target="/b.model"),
    "different parts": package(model(), {"3D/A.model": model(attributes='unit="inch"')}),
    "encrypted": package(b"%3McF", links='<Relationship Target="/k.xml" Type="x/keystore"/>'),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message, read):
    with pytest.raises(CloudIndexError, match=f"a.3mf.*{message}"):
        read("a.3mf", REFUSED[message])


def test_altered_models_give_a_cloud_or_an_error(read):
    rng = random.Random(0)
    settings = '<config><object id="1"><volume firstid="0" lastid="5" subtype="x"/></object></config>'
    refused = 0
    for _ in range(300):
        texts = [model(build=f'<item objectid="1" {FAR}/>', attributes='unit="inch"'), settings]
        which = rng.randrange(2)
        place = rng.randrange(len(texts[which]))
        texts[which] = texts[which][:place] + rng.choice(["", "9", "-", ":", "e999"]) + texts[which][place + 1 :]
        try:
            points = read("a.3mf", package(texts[0], {"Metadata/model_settings.config": texts[1]}), mesh_points=8)
            assert np.isfinite(points).all()
        except CloudIndexError:
            refused += 1
    assert 0 < refused < 300
