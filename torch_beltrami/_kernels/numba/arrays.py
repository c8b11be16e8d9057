"""Tensors in the forms that kernels take: arrays or, where a call has to be cheap, addresses."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from torch import Tensor

from .simd import PlanesType

Addresses = tuple[int, ...]
"""Of contiguous tensors, which the caller keeps alive. Zero stands for one that is absent."""

_LINE = 64


class _Memory:
    """Shows a tensor to NumPy. `Tensor.numpy` would forbid for good to resize it."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.__array_interface__ = {
            "shape": tuple(tensor.shape),
            "typestr": f"{'c' if tensor.is_complex() else 'f'}{tensor.itemsize}",
            "data": (tensor.data_ptr(), False),
            "version": 3,
        }


def as_array(tensor: Tensor) -> np.ndarray:
    return np.asarray(_Memory(tensor.resolve_conj().resolve_neg().contiguous()))


def addresses(tensors: Iterable[Tensor | None]) -> Addresses:
    return tuple([0 if x is None else x.data_ptr() for x in tensors])


def array_at(context: Any, builder: Any, kind: Any, address: Any, sizes: list[Any]) -> Any:
    array = context.make_array(kind)(context, builder)
    strides = [itemsize := context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
    for n in sizes[:0:-1]:
        strides.insert(0, builder.mul(strides[0], n))
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data, sizes, strides, itemsize, meminfo=None)
    return array._getvalue()


@intrinsic
def tensor_at(typing: Any, tensors: Any, shapes: Any, like: Any, index: Any) -> Any:
    """One of the `tensors`, as an array of the type of `like`. Each has a row of four `shapes`."""
    kind = types.Array(like.dtype, 4, "C")

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pick = context.get_function(operator.getitem, types.int64(tensors, types.intp))
        table = context.make_array(shapes)(context, builder, args[1]).data
        row = builder.gep(table, [builder.mul(args[3], args[3].type(4))])
        sizes = [builder.load(builder.gep(row, [args[3].type(axis)])) for axis in range(4)]
        return array_at(context, builder, kind, pick(builder, (args[0], args[3])), sizes)

    return kind(tensors, shapes, like, types.intp), emit


@intrinsic
def planes_at(typing: Any, address: Any, like: Any, offset: Any, pitch: Any, stride: Any) -> Any:
    """As `simd.view`, for the memory at an address that holds the type of `like`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = builder.inttoptr(args[0], context.get_value_type(like.dtype).as_pointer())
        return cgutils.make_anonymous_struct(builder, [builder.gep(data, [args[2]]), *args[3:]])

    return PlanesType(like.dtype)(types.int64, like, *[types.int64] * 3), emit


def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Starting on a cache line."""
    block = np.empty(size * dtype.itemsize + _LINE, np.uint8)
    return block[-block.ctypes.data % _LINE :][: size * dtype.itemsize].view(dtype)
