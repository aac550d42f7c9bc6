"""Scratch space on the stack, for the inner pieces of kernels, which cannot allocate."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_FLOATS = 1024


def _stack_floats(typing_context: Any) -> Any:
    """An uninitialised float32 array, which lasts until the calling function returns."""
    kind = types.Array(types.float32, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.ArrayType(ir.FloatType(), _FLOATS))
        memory.align = 64
        array, data = (
            context.make_array(kind)(context, builder),
            builder.bitcast(memory, ir.FloatType().as_pointer()),
        )
        size, item = (context.get_constant(types.intp, value) for value in (_FLOATS, 4))
        context.populate_array(array, data=data, shape=[size], strides=[item], itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(), generate


stack_floats = intrinsic(_stack_floats)
