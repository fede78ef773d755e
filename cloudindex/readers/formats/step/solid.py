"""STEP, which cascadio turns into triangles with Open CASCADE.

The converter runs in a process of its own for each file. It prints from C++, and a broken file can crash it or hang it.
"""

import codecs
import importlib.util
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from cloudindex.base.extras import import_extra
from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.formats.gltf.scene import read_gltf
from cloudindex.readers.table import Table, coordinates

STEP = (".step", ".stp")
MILLIMETRES = 1000  # In a metre, which is the unit of glTF.
SECONDS, SECONDS_A_MEGABYTE = 60, 30  # That a conversion may take. A usual one needs a thirtieth.
# Facets turn by at most 0.15 radians, so they stay within 0.3% of a radius from the surface, at any size.
CONVERT = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
sys.path[:] = sys.argv[2:]
sys.modules["trimesh"] = None  # It is optional, and slow to import.
import cascadio
step = sys.stdin.buffer.read()
content = cascadio.load(step, tol_linear=0.02, tol_relative=True, tol_angular=0.15, use_parallel=False)
with open(sys.argv[1], "wb") as file:
    file.write(content)
"""
COMPLAINT = re.compile(r"(?:ERR \w+ : |Error: )([^\n*\x1b]+)")


def _check_envelope(content: bytes) -> None:
    if b"ISO-10303-21" not in content[:4096]:
        raise Malformed("it does not begin as a STEP file does", "Export it as STEP, in AP203, AP214 or AP242.")
    if b"END-ISO-10303-21" not in content:
        raise Malformed("it is cut short")
    if b"DOCUMENT_FILE" in content and re.search(rb"DOCUMENT_FILE\s*\(\s*'[^']*\.ste?p'", content, re.IGNORECASE):
        raise Malformed("it is an assembly whose parts are in other files", "Export it as one file.")


def _convert(content: bytes, target: Path) -> None:
    seconds = SECONDS + SECONDS_A_MEGABYTE * len(content) / 1e6
    command = [sys.executable, "-I", "-c", CONVERT, str(target), *sys.path]
    try:
        done = subprocess.run(command, input=content, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise Malformed(
            f"the converter did not finish it in {seconds:.0f} s", "Export it again, or as a mesh."
        ) from None
    # After an error it goes on without the faces concerned, and would give a part with holes.
    if complaint := COMPLAINT.search(done.stdout.decode(errors="replace")):
        raise Malformed(f"the converter found it broken ({complaint[1].strip()[:120]})")
    if done.returncode:
        raise Malformed(f"it crashed the converter, with code {done.returncode}", "Export it again, or as a mesh.")


def read_step(file: File, options: ReadOptions) -> Iterator[Table]:
    """All faces of a part or of an assembly, where that places them, in millimetres."""
    content = file.contents().removeprefix(codecs.BOM_UTF8)
    _check_envelope(content)
    if importlib.util.find_spec("cascadio") is None:
        import_extra("cascadio", f"Reading {file}")
    with tempfile.TemporaryDirectory(prefix="cloudindex-") as folder:
        _convert(content, target := Path(folder, "converted.glb"))
        try:
            (mesh,) = read_gltf(File(target), options)
        except Malformed:
            raise Malformed("it holds no faces that could be converted", "Export it with its solids.") from None
    yield coordinates(mesh.read([0, 1, 2]).astype("f8") * MILLIMETRES, mesh.faces)
