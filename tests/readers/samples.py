"""Small files of each format, written without a library."""

import base64
import gzip
import io
import json
import struct
import zipfile

import numpy as np
import pyarrow.feather
import pyarrow.parquet

POINTS = np.array([[0.5, -1.25, 3], [4, 5.5, -6.75], [7.125, 8, 9], [-10, 0.25, 12], [1.5, 2.5, 3.5]])
# A 2 x 2 square less one quarter, in z = 0. A fan from its first corner would cover the gap.
ELL = np.array([[2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 2, 0], [0, 0, 0], [2, 0, 0]], float)


def rows(table, separator=" ", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in np.asarray(table).tolist())


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def npz(**arrays):
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def ply(order, vertices=POINTS, faces=(), end="\n"):
    name = {"=": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = [
        "ply",
        f"format {name} 1.0",
        "comment end_header",
        f"element vertex {len(vertices)}",
        "property uchar red",
    ]
    header += ["property double z", "property float x", "property float32 y", f"element face {len(faces)}"]
    header += ["property list uchar int vertex_indices", "property short flags", "end_header", ""]
    records = [("Bdff", (10, z, x, y)) for x, y, z in vertices] + [
        (f"B{len(face)}ih", (len(face), *face, 7)) for face in faces
    ]
    if order == "=":
        return (end.join(header) + "".join(" ".join(map(str, values)) + end for _, values in records)).encode()
    return end.join(header).encode() + b"".join(struct.pack(order + code, *values) for code, values in records)


def pcd(encoding, points=POINTS):
    header = "# .PCD\nVERSION .5\nFIELDS rgb _ x y z\nSIZE 4 1 4 4 8\nTYPE U U F F F\n"
    header += f"COUNT 1 2 1 1 1\nWIDTH {len(points)}\n"
    header += f"HEIGHT 1\nPOINTS {len(points)}\nDATA {encoding}\n"
    if encoding == "ascii":
        return (header + rows(np.pad(points, ((0, 0), (3, 0))), "\t")).encode()
    if encoding == "binary":
        return header.encode() + b"".join(struct.pack("<I2Bffd", 9, 0, 0, *point) for point in points)
    data = b"".join(points[:, axis].astype(kind).tobytes() for axis, kind in enumerate(["<f4", "<f4", "<f8"]))
    # One zero and a back reference give the colours. The rest is literal runs.
    packed = b"\x00\x00" + bytes([0xE0, 4 * len(points) - 10, 0])
    packed += b"".join(bytes([len(data[at : at + 32]) - 1]) + data[at : at + 32] for at in range(0, len(data), 32))
    return header.encode() + struct.pack("<II", len(packed), len(data) + 4 * len(points)) + packed


def obj():
    first, second = ("".join(f"v {row}" for row in rows(part).splitlines(True)) for part in (ELL + 50, ELL))
    face = "vn 0 0 1\nusemtl wood\nf -6//1 -5/1/1 -4 \\\n-3 -2 -1\n"
    return f"mtllib absent.mtl\no unused\n{first}o ell\n{second}{face}".encode()


def off():
    return f"OFF6 1 0\n# glued, as in ModelNet\n{rows(ELL)}6 0 1 2 3 4 5 255 0 0\n".encode()


TRIANGLES = [(4, 5, 0), (4, 0, 1), (4, 1, 2), (4, 2, 3)]


def stl(binary):
    if binary:
        facets = b"".join(struct.pack("<12fH", 0, 0, 1, *ELL[list(face)].ravel(), 0) for face in TRIANGLES)
        return b"solid, though binary".ljust(80) + struct.pack("<I", 4) + facets
    corners = ["".join(f"  vertex {row}" for row in rows(ELL[list(face)]).splitlines(True)) for face in TRIANGLES]
    return (
        "solid ell\n"
        + "".join(f"facet normal 0 0 1\n outer loop\n{each} endloop\nendfacet\n" for each in corners)
        + "endsolid\n"
    ).encode()


def glb(embedded=False):
    # The nodes undo this: scale by 2, turn a quarter about z, move along x.
    local = np.column_stack([ELL[:, 1], 5 - ELL[:, 0], ELL[:, 2]]) / 2
    buffer = local.astype("<f4").tobytes() + np.array(TRIANGLES, "<u2").tobytes()
    document = {
        "scenes": [{"nodes": [0]}],
        "nodes": [
            {"translation": [5, 0, 0], "children": [1]},
            {"mesh": 0, "scale": [2] * 3, "rotation": [0, 0, 0.5**0.5, 0.5**0.5]},
        ],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 6, "type": "VEC3"},
            {"bufferView": 0, "byteOffset": 72, "componentType": 5123, "count": 12, "type": "SCALAR"},
        ],
        "bufferViews": [{"buffer": 0, "byteLength": len(buffer)}],
        "buffers": [{"byteLength": len(buffer)}],
    }
    if embedded:
        document["buffers"][0]["uri"] = "data:;base64," + base64.b64encode(buffer).decode()
        return json.dumps(document).encode()
    text = json.dumps(document).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(buffer), b"BIN\0") + buffer
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks


def lay_out(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def three_mf(prologue=b""):
    # The component doubles it, and the item moves that along x.
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in (ELL - (5, 0, 0)) / 2)
    triangles = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>' for a, b, c in TRIANGLES)
    model = (
        f'<model><resources><object id="1"><mesh>{vertices}{triangles}</mesh></object><object id="2">'
        '<component objectid="1" transform="2 0 0 0 2 0 0 0 2 0 0 0"/></object></resources>'
        '<build><item objectid="2" transform="1 0 0 0 1 0 0 0 1 5 0 0"/></build></model>'
    )
    links = '<Relationships><Relationship Target="/3D/a.model" Type="x/3dmodel"/></Relationships>'
    return zipped({"_rels/.rels": links, "3D/a.model": prologue + model.encode()})


def ptx():
    # The matrix turns a quarter about z, and moves along x. Each scan has a missing return.
    header = "0 0 0\n1 0 0\n0 1 0\n0 0 1\n0 1 0 0\n-1 0 0 0\n0 0 1 0\n64 0 0 1\n"
    local = np.column_stack([POINTS[:, 1], 64 - POINTS[:, 0], POINTS[:, 2], np.ones(5)])
    return "".join(f"1\n{len(part) + 1}\n{header}0 0 0 0.5\n{rows(part)}" for part in (local[:2], local[2:])).encode()


def arrow(write):
    table = pyarrow.table({"name": list("abcde"), "Z": POINTS[:, 2], "Y": POINTS[:, 1], "X": POINTS[:, 0]})
    write(table, buffer := io.BytesIO())
    return buffer.getvalue()


CLOUDS = {
    "scan.ptx": ptx(),
    "packed.xyz.gz": gzip.compress(rows(POINTS).encode(), mtime=0),
    "table.parquet": arrow(pyarrow.parquet.write_table),
    "table.feather": arrow(pyarrow.feather.write_feather),
    "plain.npy": npy(POINTS),
    "fortran.NPY": npy(np.asfortranarray(POINTS).astype(">f4")),
    "named.npy": npy(np.rec.fromarrays([POINTS[:, 2], POINTS[:, 0], np.ones(5), POINTS[:, 1]], names="z,x,label,y")),
    "keyed.npz": npz(points=POINTS, normals=POINTS + 1, label=np.arange(5)),
    "axes.npz": npz(z=POINTS[:, 2], y=POINTS[:, 1], x=POINTS[:, 0]),
    "plain.xyz": rows(POINTS).encode(),
    "counted.pts": ("5\n" + rows(np.tile(POINTS, 2))).encode(),
    "headed.csv": ("x,y,z\n" + rows(POINTS, ",")).encode(),
    "ascii.ply": ply("=", end="\r\n"),
    "little.Ply": ply("<", end="\r\n"),
    "big.ply": ply(">"),
    **{f"{encoding}.pcd": pcd(encoding) for encoding in ("ascii", "binary", "binary_compressed")},
}
MESHES = {
    "ell.obj": obj(),
    "ell.OFF": off(),
    "ascii.stl": stl(False),
    "binary.stl": stl(True),
    "ell.glb": glb(),
    "ell.gltf": glb(embedded=True),
    "ell.3mf": three_mf(),
    "polygon.ply": ply("=", ELL, [range(6)]),
    "mixed.ply": ply(">", ELL, [(4, 5, 0, 1), (4, 1, 2), (4, 2, 3)]),
}
