"""Sifting many items into the bits of an integer. That vectorises, which a choice does not."""

from typing import Any

from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import kernel

BLOCK = 64  # items


def _in_python(bits: int) -> int:
    return int(bits & -bits).bit_length() - 1


@intrinsic
def _in_llvm(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


_trailing_zeros: Any = _in_python if vars(config)["DISABLE_JIT"] else _in_llvm


@kernel
def take_lowest(bits: int) -> tuple[int, int]:
    """The number of the lowest bit that is set, and the bits without it."""
    return _trailing_zeros(bits), bits & (bits - 1)
