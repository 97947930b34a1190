"""Single-precision AVX2 kernels for OpenMM's Reference platform, to make trials cheap without a GPU.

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


def can_run():
    flags = Path("/proc/cpuinfo")
    return bool(shutil.which("g++")) and flags.exists() and "avx2" in flags.read_text("utf-8")


def environment(folder):
    """Builds the plugin in `folder`. Any process with these variables then uses it."""
    plugin = Path(folder).resolve() / "libvectorised.so"
    sources = [*_SOURCES.glob("*.h"), _SOURCES / "plugin.cpp"]
    if not plugin.exists() or plugin.stat().st_mtime < max(s.stat().st_mtime for s in sources):
        plugin.parent.mkdir(parents=True, exist_ok=True)
        headers = _LIBRARIES.parent / "include"
        command = ["g++", "-std=c++17", "-O3", "-march=x86-64-v3", "-mtune=znver3"]
        command += ["-fschedule-insns", "-fsched-pressure"]
        command += ["-fno-strict-aliasing", "-fno-math-errno", "-finline-limit=5000"]
        command += ["-fPIC", "-shared", sources[-1]]
        command += [f"-I{headers}", f"-I{headers / 'openmm' / 'reference'}", f"-L{_LIBRARIES}"]
        command += ["-lOpenMM", f"-Wl,-rpath,{_LIBRARIES}", "-o", plugin]
        subprocess.run(command, check=True)
    folders = os.pathsep.join(map(str, (_LIBRARIES / "plugins", plugin.parent)))
    return os.environ | {"OPENMM_PLUGIN_DIR": folders}
