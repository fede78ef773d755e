"""Runs cascadio, which turns STEP into triangles with Open CASCADE.

Each file gets a process of its own, since the converter prints from C++, and a broken file can crash it or hang it.
"""

import importlib.util
import re
import signal
import subprocess
import sys

from cloudindex.base.extras import import_extra
from cloudindex.kernels.background import Task
from cloudindex.readers.base import File, Malformed, machine_fault

SECONDS, SECONDS_A_MEGABYTE = 60, 30  # Of the CPU, that a conversion may take. A usual one needs a thirtieth.
STARTED = b"started"
# Facets turn by at most 0.15 radians, so they stay within 0.3% of a radius from the surface, at any size.
CONVERT = f"""
import os, resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
if (most := resource.getrlimit(resource.RLIMIT_CPU)[1]) == resource.RLIM_INFINITY or most > int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_CPU, (int(sys.argv[1]), most))
result = os.dup(1)
os.dup2(2, 1)
sys.path[:] = sys.argv[2:]
sys.modules["trimesh"] = None  # It is optional, and slow to import.
import cascadio
os.write(result, {STARTED!r})
step = sys.stdin.buffer.read()
content = cascadio.load(
    step, tol_linear=0.02, tol_relative=True, tol_angular=0.15, use_parallel=False, merge_primitives=False
)
with open(result, "wb") as stream:
    stream.write(content)
"""
COMPLAINT = re.compile(r"(?:ERR \w+ : |Error: )([^\n*\x1b]+)")
FROM_OUTSIDE = signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP


class Rejected(Malformed):
    """The converter complained of a file, or crashed on it."""


def convert(file: File, content: bytes) -> bytes:
    """Binary glTF, with one primitive for each face."""
    if importlib.util.find_spec("cascadio") is None:
        import_extra("cascadio", f"Reading {file}")
    if getattr(sys, "frozen", False) or not sys.executable:
        raise machine_fault(file, "this program has no Python to run the STEP converter", "Convert the file to a mesh.")
    seconds = round(SECONDS + SECONDS_A_MEGABYTE * len(content) / 1e6)
    command = [sys.executable, "-I", "-c", CONVERT, str(seconds), *map(str, sys.path)]
    try:
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    except OSError as error:
        raise machine_fault(file, f"the STEP converter cannot be started ({error})") from None
    try:
        result, printed = Task(child.communicate, content).start().result_unless_cancelled()
    finally:
        child.kill()
    said = printed.decode(errors="replace").strip()
    if child.returncode == -signal.SIGXCPU:
        raise Malformed(f"the converter did not finish it in {seconds} s", "Export it again, or as a mesh.")
    if -child.returncode in FROM_OUTSIDE or "bad_alloc" in said or "MemoryError" in said:
        raise machine_fault(file, "the STEP converter was stopped from outside, or ran out of memory")
    if STARTED not in result[:4096]:
        raise machine_fault(file, f"the STEP converter does not start ({said[-200:] or child.returncode})")
    # After an error it goes on without the faces concerned, and would give a part with holes.
    if complaint := COMPLAINT.search(said):
        raise Rejected(f"the converter found it broken ({complaint[1].strip()[:120]})")
    if child.returncode:
        raise Rejected(f"it crashed the converter, with code {child.returncode}", "Export it again, or as a mesh.")
    return bytes(result.partition(STARTED)[2])
