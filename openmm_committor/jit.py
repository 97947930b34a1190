"""Numba compilation, with a disk cache that follows the sources.

Numba renews a cached function only when that function's own file changes, but our kernels call
into other files. So the cache folder is named after the contents of every file with a kernel.
It is named after the processor too: the nodes of a cluster share a home, and when two compile at
once, Numba can file the code of one under the name of the other.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.experimental import structref
from platformdirs import user_cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning: they are how
# a blown-up simulation is noticed.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _processor() -> str:
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system
        features = llvm.get_host_cpu_features().flatten()
    return f"{llvm.get_process_triple()} {llvm.get_host_cpu_name()} {features}"


def _usual_root() -> Path:
    if given := vars(numba.config)["CACHE_DIR"]:
        return Path(given)
    if not (root := Path(user_cache_dir("openmm-committor"))).is_absolute():
        raise FileNotFoundError("there is no home folder")
    return root


def _temporary_root() -> Path:
    """Numba runs what it finds in its cache, so no other user may be able to write here."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    root = Path(tempfile.gettempdir()) / f"openmm-committor-{user}"
    root.mkdir(0o700, exist_ok=True)
    if os.name == "posix" and (root.lstat().st_uid != user or root.lstat().st_mode & 0o022):
        raise PermissionError(f"{root} is not private")
    return root


@cache
def _cache_folder() -> str | None:
    """None if there is nowhere to write, and every process must compile for itself."""
    digest = hashlib.sha256(_processor().encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source:
            digest.update(source)
    for root in (_usual_root, _temporary_root):
        with suppress(OSError, RuntimeError):
            folder = root() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                trial.write(b"a home that is over its quota fails only here")
            return str(folder)
    return None


def _compile(function: Function, counted: bool) -> Function:
    options, folder = vars(numba.config), _cache_folder()
    previous, options["CACHE_DIR"] = options["CACHE_DIR"], folder or ""
    try:
        flags: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": counted}
        # A call that is not inlined may reach another copy of the callee, rounded otherwise,
        # when the code comes from the cache. A resumed run would then part from an unbroken one.
        return cast(
            Function,
            numba.njit(cache=bool(folder), nogil=True, forceinline=True, **flags)(function),
        )
    finally:
        options["CACHE_DIR"] = previous


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk.

    It may not create or return arrays. In exchange it counts no references to them, which would
    take a third of the time of the bias on a small molecule.
    """
    return _compile(function, counted=False)


def kernel_with_arrays(function: Function) -> Function:
    """Like `kernel`, for a function that creates arrays or opens a `Handle`."""
    return _compile(function, counted=True)


@structref.register
class _HandleType(numba.types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """Many arrays behind one pointer, so that a call from Python unpacks none of them."""

    contents: Any
    owner: Any  # of memory that the contents only point to


structref.define_proxy(Handle, _HandleType, ["contents"])


@kernel_with_arrays
def make_handle(contents: Any) -> Any:
    return Handle(contents)


def entry_point(function: Any, handle: Handle) -> Callable[[Handle], float]:
    """The machine code of a kernel that takes one handle, without dispatch on its type."""
    if not hasattr(function, "compile"):  # NUMBA_DISABLE_JIT
        return function
    return function.compile((numba.typeof(handle),))
