"""Calling one `@kernel` from another through its address.

A direct call is inlined, so that the callee is compiled anew within each of its callers, and even
where it is never reached. Through an address it is compiled once, and only when it is needed.
"""

from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INTERPRETED = vars(numba.config)["DISABLE_JIT"]
_functions: list[Any] = []  # what addresses stand for when nothing is compiled


def address_of(function: Any, result: type, examples: tuple[Any, ...]) -> int:
    """Of the kernel's code for arguments of just these types. It holds in this process only."""
    if _INTERPRETED:
        _functions.append(function)
        return len(_functions) - 1
    signature = numba.from_dtype(result)(*map(numba.typeof, examples))
    function.compile(signature)
    compiled = function.overloads[signature.args]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def _call(typing: Any, address: Any, result: Any, arguments: Any) -> Any:
    shape = (result.instance_type, tuple(arguments))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(*shape).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[2])
        status, value = convention.call_function(builder, function, *shape, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return shape[0](types.int64, result, arguments), generate


@intrinsic
def _borrowed(typing: Any, arrays: Any) -> Any:
    def disown(builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):  # whose first field is its owner
            return builder.insert_value(value, value.type.elements[0](None), 0)
        members: Any = kind if isinstance(kind, types.BaseTuple) else ()
        for i, member in enumerate(members):
            part = disown(builder, member, builder.extract_value(value, i))
            value = builder.insert_value(value, part, i)
        return value

    return arrays(arrays), lambda context, builder, _, values: disown(builder, arrays, values[0])


#: `call(address, np.float64, (a, b))`, with the types that `address_of` was given.
call: Any = (lambda at, _, arguments: _functions[at](*arguments)) if _INTERPRETED else _call
#: The same tuples of arrays, whose references are not counted. Something else must keep them alive.
borrowed: Any = (lambda arrays: arrays) if _INTERPRETED else _borrowed
