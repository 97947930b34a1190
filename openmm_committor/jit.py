"""Numba compilation, with a disk cache that follows the sources.

Numba renews a cached function only when that function's own file changes, but our kernels call
into other files. So the cache folder is named after the contents of every file with a kernel.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.experimental import structref
from platformdirs import user_cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning: they are how
# a blown-up simulation is noticed.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@cache
def _cache_folder() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source:
            digest.update(source)
    root = vars(numba.config)["CACHE_DIR"] or user_cache_dir("openmm-committor")
    return str(Path(root) / digest.hexdigest()[:16])


def _compile(function: Function, counted: bool) -> Function:
    options, folder = vars(numba.config), _cache_folder()
    previous, options["CACHE_DIR"] = options["CACHE_DIR"], folder
    try:
        flags: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": counted}
        # A call that is not inlined may reach another copy of the callee, rounded otherwise,
        # when the code comes from the cache. A resumed run would then part from an unbroken one.
        return cast(
            Function, numba.njit(cache=True, nogil=True, forceinline=True, **flags)(function)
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


structref.define_proxy(Handle, _HandleType, ["contents"])


@kernel_with_arrays
def make_handle(contents: Any) -> Any:
    return Handle(contents)


def entry_point(function: Any, handle: Handle) -> Callable[[Handle], float]:
    """The machine code of a kernel that takes one handle, without dispatch on its type."""
    if not hasattr(function, "compile"):  # NUMBA_DISABLE_JIT
        return function
    return function.compile((numba.typeof(handle),))
