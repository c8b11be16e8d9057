"""A kernel whose tasks wait for each other, which they can only do on threads of their own."""

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_beltrami._kernels.numba.parallel import parallel


@intrinsic
def _fence(typing):
    def emit(context, builder, *_):
        builder.fence("seq_cst")
        return cgutils.get_null_value(cgutils.voidptr_t)

    return types.none(), emit


@parallel
def meet(addresses, arrived, seen, scratch, first, last):
    arrived[first] = 1
    for _ in range(10**9):
        _fence()
        seen[first] = 0
        for flag in arrived:
            seen[first] += flag
        if seen[first] == len(arrived):
            break
