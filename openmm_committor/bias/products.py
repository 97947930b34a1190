"""A vector times a small matrix, with the sums held in vector registers.

At these sizes a call to BLAS costs more than the work, and the loops that Numba vectorises by
itself keep their sums in memory. So the innermost loop is written in LLVM's own vectors, which it
splits to fit any processor. The order of every sum is fixed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..arrays import Array
from ..jit import kernel

_PANEL = 16  # columns
_CACHE_LINE = 64  # bytes


def padded(size: int) -> int:
    """The length of an array that can take a product of this size."""
    return -(-size // _PANEL) * _PANEL


def aligned_zeros(*shape: int) -> Array:
    """A load that straddles two cache lines takes twice as long."""
    size = int(np.prod(shape))
    spare = np.zeros(size + _CACHE_LINE // 8)
    return spare[-spare.ctypes.data % _CACHE_LINE // 8 :][:size].reshape(shape)


def pack(matrices: Sequence[Array]) -> tuple[Array, Array]:
    """The matrices as panels of columns, filled up with zeros, and where each starts, with its shape."""
    places, panels = [], [np.zeros(0)]
    for matrix in matrices:
        rows, columns = len(matrix) + len(matrix) % 2, padded(matrix.shape[1])
        full = np.pad(matrix, [(0, rows - len(matrix)), (0, columns - matrix.shape[1])])
        places.append((sum(map(len, panels)), rows, columns))
        panels.append(full.reshape(rows, columns // _PANEL, _PANEL).swapaxes(0, 1).ravel())
    numbers = aligned_zeros(sum(map(len, panels)))
    return np.concatenate(panels, out=numbers), np.array(places, np.int64).reshape(-1, 3)


def _in_numpy(x: Array, rows: int, numbers: Array, at: int, out: Array, first: int) -> None:
    """What `_in_registers` does."""
    out[first : first + _PANEL] = x[:rows] @ numbers[at : at + rows * _PANEL].reshape(rows, _PANEL)


@intrinsic
def _in_registers(
    typing: Any, x: Any, rows: Any, numbers: Any, at: Any, out: Any, first: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), _PANEL)
        factors, panel, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 2, 4)
        )
        count, start, column = arguments[1::2]
        integer, everywhere = count.type, ir.VectorType(ir.IntType(32), _PANEL)(None)

        def vector_at(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())

        # Even and odd rows have sums of their own, so that neither waits for the other.
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]
        with cgutils.for_range_slice(builder, integer(0), count, integer(2)) as (even, _):
            for odd, total in enumerate(sums):
                i = builder.add(even, integer(odd))
                factor = builder.load(builder.gep(factors, [i]))
                factor = builder.insert_element(vector(None), factor, integer(0))
                offset = builder.add(start, builder.mul(i, integer(_PANEL)))
                term = builder.fmul(
                    builder.shuffle_vector(factor, factor, everywhere),
                    builder.load(vector_at(panel, offset), align=8),
                    flags=["contract"],
                )
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.fadd(*map(builder.load, sums)), vector_at(target, column), align=8)

    array = types.float64[::1]
    return types.void(array, types.int64, array, types.int64, array, types.int64), generate


_times_panel: Any = _in_numpy if vars(config)["DISABLE_JIT"] else _in_registers


@kernel
def product(x: Array, numbers: Array, places: Array, which: int, out: Array) -> None:
    """out = x · M, for matrix number `which` of a `pack`. Both arrays have `padded` lengths."""
    at, rows = places[which, 0], places[which, 1]
    for first in range(0, places[which, 2], _PANEL):
        _times_panel(x, rows, numbers, at + first * rows, out, first)
