"""Single-precision vector kernels for OpenMM's Reference platform, for cheap trials without a GPU.

They need g++ and the OpenMM of pip. Bonded parameters cannot be updated in a live context. Never
time the bias against them.
"""

import os
import shutil
import subprocess
from pathlib import Path

import openmm

_SOURCES = Path(__file__).resolve().parent
_LIBRARIES = Path(openmm.version.openmm_library_path)


def _has(instructions):
    flags = Path("/proc/cpuinfo")
    return flags.exists() and instructions in flags.read_text("utf-8")


def can_run():
    return bool(shutil.which("g++")) and _has("avx2")


def environment(folder):
    """Builds the plugin in `folder`. Any process with these variables then uses it."""
    level = "x86-64-v4" if _has("avx512vl") else "x86-64-v3"  # v4 has twice the lanes
    plugin = Path(folder).resolve() / level / "libvectorised.so"
    sources = [*_SOURCES.glob("*.h"), _SOURCES / "plugin.cpp"]
    if not plugin.exists() or plugin.stat().st_mtime < max(s.stat().st_mtime for s in sources):
        plugin.parent.mkdir(parents=True, exist_ok=True)
        headers = _LIBRARIES.parent / "include"
        command = ["g++", "-std=c++17", "-O3", f"-march={level}", "-mtune=znver3"]
        command += ["-fschedule-insns", "-fsched-pressure"]
        command += ["-fno-strict-aliasing", "-fno-math-errno", "-finline-limit=5000"]
        command += ["-fPIC", "-shared", sources[-1]]
        command += [f"-I{headers}", f"-I{headers / 'openmm' / 'reference'}", f"-L{_LIBRARIES}"]
        command += ["-lOpenMM", f"-Wl,-rpath,{_LIBRARIES}", "-o", plugin]
        subprocess.run(command, check=True)
    folders = os.pathsep.join(map(str, (_LIBRARIES / "plugins", plugin.parent)))
    return os.environ | {"OPENMM_PLUGIN_DIR": folders}
