"""STEP files that are written here by hand, so that their sizes and placements are known."""

import itertools
import os
import re
import sys
import time
import zipfile

import numpy as np
import pytest

import cloudindex
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.formats.step import converter
from tests.readers.samples import MESHES
from tests.reference import save_all


def plates(unit=".MILLI.", shifts=()):
    """A plate of 40 by 20 units. With `shifts`, an assembly that holds it at each of those."""
    lines = []

    def add(entity):
        lines.append(f"#{len(lines) + 1}={entity};")
        return f"#{len(lines)}"

    def point(*coordinates):
        return add(f"CARTESIAN_POINT('',({','.join(map(str, map(float, coordinates)))}))")

    def placement(*origin):
        return add(f"AXIS2_PLACEMENT_3D('',{point(*origin)},{up},{along})")

    def product(name, representation):
        formation = add(f"PRODUCT_DEFINITION_FORMATION('','',{add(f'PRODUCT({name!r},{name!r},$,({mechanical}))')})")
        definition = add(f"PRODUCT_DEFINITION('','',{formation},{design})")
        add(f"SHAPE_DEFINITION_REPRESENTATION({add(f'PRODUCT_DEFINITION_SHAPE($,$,{definition})')},{representation})")
        return definition

    application = add("APPLICATION_CONTEXT('automotive design')")
    mechanical = add(f"PRODUCT_CONTEXT('',{application},'mechanical')")
    design = add(f"PRODUCT_DEFINITION_CONTEXT('part definition',{application},'design')")
    length = add(f"(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT({unit},.METRE.))")
    angle = add("(NAMED_UNIT(*)PLANE_ANGLE_UNIT()SI_UNIT($,.RADIAN.))")
    units = f"GLOBAL_UNIT_ASSIGNED_CONTEXT(({length},{angle}))"
    context = add(f"(GEOMETRIC_REPRESENTATION_CONTEXT(3){units}REPRESENTATION_CONTEXT('',''))")
    up, along = add("DIRECTION('',(0.,0.,1.))"), add("DIRECTION('',(1.,0.,0.))")
    corners = [(0, 0, 0), (40, 0, 0), (40, 20, 0), (0, 20, 0)]
    vertices = [add(f"VERTEX_POINT('',{point(*corner)})") for corner in corners]
    edges = []
    for start, end in itertools.pairwise([0, 1, 2, 3, 0]):
        way = add(f"DIRECTION('',{tuple(np.sign(np.subtract(corners[end], corners[start], dtype=float)).tolist())})")
        vector = add(f"VECTOR('',{way},1.)")
        line = add(f"LINE('',{point(*corners[start])},{vector})")
        curve = add(f"EDGE_CURVE('',{vertices[start]},{vertices[end]},{line},.T.)")
        edges.append(add(f"ORIENTED_EDGE('',*,*,{curve},.T.)"))
    loop = add(f"EDGE_LOOP('',({','.join(edges)}))")
    bound, plane = add(f"FACE_OUTER_BOUND('',{loop},.T.)"), add(f"PLANE('',{placement(0, 0, 0)})")
    face = add(f"ADVANCED_FACE('',({bound}),{plane},.T.)")
    shell = add(f"OPEN_SHELL('',({face}))")
    model, home = add(f"SHELL_BASED_SURFACE_MODEL('',({shell}))"), placement(0, 0, 0)
    shape = add(f"MANIFOLD_SURFACE_SHAPE_REPRESENTATION('',({home},{model}),{context})")
    plate = product("plate", shape)
    if places := [placement(*shift) for shift in shifts]:
        whole = add(f"SHAPE_REPRESENTATION('',({','.join(places)}),{context})")
        assembly = product("assembly", whole)
        for number, place in enumerate(places):
            usage = add(f"NEXT_ASSEMBLY_USAGE_OCCURRENCE('{number}','','',{assembly},{plate},$)")
            moving = add(f"ITEM_DEFINED_TRANSFORMATION('','',{home},{place})")
            related = f"REPRESENTATION_RELATIONSHIP('','',{shape},{whole})"
            link = add(
                f"({related}REPRESENTATION_RELATIONSHIP_WITH_TRANSFORMATION({moving})SHAPE_REPRESENTATION_RELATIONSHIP())"
            )
            used = add(f"PRODUCT_DEFINITION_SHAPE('','',{usage})")
            add(f"CONTEXT_DEPENDENT_SHAPE_REPRESENTATION({link},{used})")
    header = "FILE_DESCRIPTION((''),'2;1');FILE_NAME('','',(''),(''),'','','');FILE_SCHEMA(('AUTOMOTIVE_DESIGN'));"
    return "\n".join(
        ["ISO-10303-21;", "HEADER;", header, "ENDSEC;", "DATA;", *lines, "ENDSEC;", "END-ISO-10303-21;"]
    ).encode()


@pytest.mark.parametrize(("unit", "factor"), [(".MILLI.", 1), ("$", 1000), (".CENTI.", 10)])
def test_an_assembly_keeps_its_placements_in_millimetres(unit, factor, read, capfd):
    points = read("a.STP", b"\xef\xbb\xbf" + plates(unit, [(100, 0, 0), (0, 0, 30)])) / factor
    for own, low in (points[points[:, 2] < 1], (100, 0, 0)), (points[points[:, 2] > 1], (0, 0, 30)):
        np.testing.assert_allclose([own.min(axis=0), own.max(axis=0) - (40, 20, 0)], [low, low], atol=0.1)
    assert capfd.readouterr().out == ""


BROKEN = {
    "does not begin as a STEP": b"solid",
    "cut short": plates()[:900],
    "found it broken .Unresolved Reference": plates().replace(b"=EDGE_CURVE('',#", b"=EDGE_CURVE('',#99", 1),
    "holds no faces": plates().replace(b"ADVANCED_FACE", b"UNHEARD_OF"),
    "parts are in other files": plates().replace(b"DATA;", b"DATA;\n#999=DOCUMENT_FILE('b.stp','',$,#1,'',$);"),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_is_refused_in_silence(message, read, capfd):
    with pytest.raises(cloudindex.CloudIndexError, match=f"a.step cannot be read: .*{message}"):
        read("a.step", BROKEN[message])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("code", "cause"), [("import os; os.abort()", "crashed"), ("while True: pass", "did not finish")]
)
def test_a_file_that_crashes_or_hangs_the_converter_is_skipped(code, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(converter, "CONVERT", converter.CONVERT.replace("step = sys.stdin.buffer.read()", code))
    monkeypatch.setattr(converter, "SECONDS", 1 if cause == "did not finish" else 60)
    folder = save_all({"b": np.eye(3)}, tmp_path / "parts")
    (folder / "a.step").write_bytes(plates())
    index = cloudindex.build(folder, tmp_path / "index")
    assert index.ids == ["b"] and cause in index.skipped["a.step"]


@pytest.mark.parametrize(
    ("names", "ids"),
    [
        ("a.stl a.step a.3mf", "a a.3mf a.step"),
        ("a.3mf a.stp a.step", "a a.step a.stp"),
        ("a.step b.step b.stp", "a b b.stp"),
        ("a.step parts.zip", "a parts/b"),
    ],
)
def test_ids_of_earlier_releases_stay_and_the_others_keep_their_extensions(names, ids, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    for name in names.split():
        if name.endswith(".zip"):
            with zipfile.ZipFile(folder / name, "w") as archive:
                archive.writestr("b.3mf", MESHES["ell.3mf"])
        else:
            (folder / name).write_bytes(
                {"a.stl": MESHES["binary.stl"], "a.3mf": MESHES["ell.3mf"]}.get(name) or plates()
            )
    index = cloudindex.build(folder, tmp_path / "index", mesh_points=200)
    assert sorted(index.ids) == ids.split()
    assert (np.ptp(index["a"], axis=0)[0] > 35) == names.startswith("a.step")


def test_without_the_library_other_files_are_still_indexed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cascadio", None)
    folder = save_all({"b": np.eye(3)}, tmp_path / "parts")
    (folder / "a.step").write_bytes(plates())
    assert "pip install cascadio" in cloudindex.build(folder, tmp_path / "index", strict=True).skipped["a.step"]
    with pytest.raises(ImportError, match="pip install cascadio"):
        cloudindex.read_cloud(folder / "a.step")


def with_entities(content, *entities):
    return content.replace(b"ENDSEC;\nEND-ISO", "\n".join([*entities, "ENDSEC;\nEND-ISO"]).encode())


def number_of(kind, content):
    return re.search(rb"(#\d+)=%s\(" % kind, content)[1].decode()


def two_bodies():
    """A second plate, 30 above the first, in the same part. Its entities have a 90 before their numbers."""
    first = plates()
    second = re.sub(rb"#(\d+)", rb"#90\1", first).replace(b",0.0))", b",30.0))")
    second = re.sub(rb"(DIRECTION\('',\([^)]*),30.0", rb"\1,0.0", second)
    lines = [line for line in second.decode().splitlines() if line[0] == "#" and not re.search("PRODUCT|SHAPE", line)]
    body = number_of(b"SHELL_BASED_SURFACE_MODEL", second)
    return with_entities(
        first.replace(b"SHAPE_REPRESENTATION('',(", f"SHAPE_REPRESENTATION('',({body},".encode()), *lines
    ), body


STYLE = "#800=PRESENTATION_STYLE_ASSIGNMENT((NULL_STYLE(.NULL.)));"


@pytest.mark.parametrize("marked", ["STYLED_ITEM('#1',(#800),{})", "PRESENTATION_LAYER_ASSIGNMENT('a;','',({}))"])
def test_hidden_bodies_are_left_out(marked, read, caplog):
    content, body = two_bodies()
    assert read("a.step", content)[:, 2].max() == pytest.approx(30)
    hidden = with_entities(content, STYLE, f"#801={marked.format(body)};", "#802=INVISIBILITY((#801));")
    assert read("a.step", hidden)[:, 2].max() == 0 and "hidden bodies were left out" in caplog.text


def test_a_face_that_cannot_be_converted_is_not_lost_in_silence(read):
    content = re.sub(rb"(#90\d+)=PLANE\(", rb"\1=UNHEARD_OF(", two_bodies()[0])
    with pytest.raises(cloudindex.CloudIndexError, match="1 of its 2 faces could not be converted"):
        read("a.step", content)


def test_datum_points_and_a_dangling_colour_do_no_harm(read):
    datums = [f"#{700 + n}=CARTESIAN_POINT('',({n}.,0.,500.));" for n in range(40)]
    content = plates().replace(b"MANIFOLD_SURFACE_SHAPE_REPRESENTATION('',(", b"SHAPE_REPRESENTATION('',(#799,")
    datums.append(f"#799=GEOMETRIC_SET('',({','.join(f'#{700 + n}' for n in range(40))}));")
    colour = f"#801=STYLED_ITEM('',(#12345),{number_of(b'SHELL_BASED_SURFACE_MODEL', content)});"
    assert np.ptp(read("a.step", with_entities(content, *datums, colour)), axis=0) == pytest.approx(
        (40, 20, 0), abs=0.1
    )


@pytest.mark.parametrize(("unit", "factor"), [(".MILLI.", 1), (".CENTI.", 10)])
def test_a_far_part_keeps_its_shape_and_its_place(unit, factor, read):
    def moved(point):
        return point[1] + str(float(point[2]) + 5e8).encode()

    points = read("a.step", re.sub(rb"(CARTESIAN_POINT\('',\()([^,]+)", moved, plates(unit, [(0, 0, 7)]))) / factor
    np.testing.assert_allclose([points.min(axis=0), points.max(axis=0)], [[5e8, 0, 7], [5e8 + 40, 20, 7]], 0, 0.1)


@pytest.mark.parametrize("offset", [0, 300, 5000, 5e8])
def test_a_part_that_is_modelled_far_from_its_own_frame_stays_there(offset, read):
    *geometry, frame = re.split(rb"(?=CARTESIAN_POINT)", plates())
    moved = (re.sub(rb"(?<=POINT\('',\()[^,]+", lambda x: b"%f" % (float(x[0]) + offset), own) for own in geometry)
    points = read("a.step", b"".join([*moved, frame]))
    np.testing.assert_allclose([points.min(axis=0), points.max(axis=0)], [[offset, 0, 0], [offset + 40, 20, 0]], 0, 0.1)


@pytest.mark.parametrize(
    "fault",
    [
        (sys, "frozen", True),
        (sys, "executable", "/absent"),
        (converter, "CONVERT", "import absent"),
        (converter, "CONVERT", "import os; os.kill(os.getpid(), 9)"),
    ],
)
def test_a_fault_of_the_machine_stops_a_build_and_is_not_blamed_on_the_file(fault, tmp_path, path, monkeypatch):
    folder = save_all({"b": np.eye(3)}, tmp_path / "parts")
    (folder / "a.step").write_bytes(plates())
    monkeypatch.setattr(*fault, raising=False)
    with pytest.raises(cloudindex.CloudIndexError, match="a.step was not read, because of this machine"):
        cloudindex.build(folder, path)


def test_a_stopped_map_ends_its_converters(tmp_path, monkeypatch):
    started = tmp_path / "started"
    code = f"import os, time; open({str(started)!r}, 'w').write(str(os.getpid())); time.sleep(600)"
    monkeypatch.setattr(converter, "CONVERT", code)
    (tmp_path / "a.step").write_bytes(plates())

    def item(number):
        if number:
            return cloudindex.read_cloud(tmp_path / "a.step")
        while not (started.exists() and started.read_text()):
            time.sleep(0.01)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(item, range(2), 2))
    with pytest.raises(ProcessLookupError):
        for _ in range(3000):
            os.kill(int(started.read_text()), 0)
            time.sleep(0.01)
