"""A device that PyTorch treats as an accelerator, though it computes in the CPU's memory.

Like a GPU, it has a thread of its own for backward passes, and refuses to mix its tensors with
those of the CPU. Triton's interpreter runs on it. It has no streams, and autocast
can be turned on but converts nothing.

Registering a device changes the whole process, so `conftest.py` keeps it in a child process.
"""

import os

import torch
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
aten = torch.ops.aten

# These only describe memory in another way, so the CPU's code serves any device.
VIEWS = ["as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"]
# These would be split into parts that a new device has to supply.
WHOLE = ["copy_", "convolution", "convolution_backward"]
TAKE_CPU_TENSORS = {"copy_", "_copy_from", "_to_copy", "index", "index_put_", "_index_put_impl_"}

observers = []
"""Each is called with an operator, its arguments as given and on the host, and its result there."""


def describe(operator, *args, **keywords):
    return operator.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **keywords)


def alias(target, storage, layout):
    """Make `target` a view of `storage` with the sizes and strides of `layout`."""
    geometry = layout.storage_offset(), layout.size(), layout.stride()
    return describe(aten.set_.source_Storage_storage_offset, target, storage, *geometry)


def host_view(x):
    """A device tensor as a CPU tensor in the same memory. Anything else stays as it is."""
    if isinstance(x, torch.device) and x.type == NAME:
        return torch.device("cpu")
    if not torch.is_tensor(x) or x.device.type != NAME:
        return x
    view = alias(torch.empty(0, dtype=x.dtype, device="cpu"), x.untyped_storage().host, x)
    return view.conj() if x.is_conj() else view


def device_view(x, target=None):
    """A CPU tensor as a device tensor in the same memory, which it keeps alive."""
    host = x.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        host.data_ptr(), torch.device(NAME, 0), host.nbytes()
    )
    storage.host = host
    if target is None:
        target = torch._C._acc.create_empty_tensor((0,), x.dtype)
    return alias(target, storage, x)


def compute(operator, *args, **keywords):
    """Run any operator by the CPU's kernel."""
    name, given = operator.overloadpacket.__name__, tree_leaves((args, keywords))
    if name not in TAKE_CPU_TENSORS and any(
        torch.is_tensor(x) and x.is_cpu and x.ndim for x in given
    ):
        raise RuntimeError(f"{name} expected all tensors on one device, but got {NAME} and cpu")
    host_args, host_keywords = tree_map(host_view, (args, keywords))
    pairs = zip(tree_leaves((host_args, host_keywords)), given, strict=True)
    originals = {id(view): x for view, x in pairs if torch.is_tensor(x)}

    def returned(y):
        if not torch.is_tensor(y):
            return y
        original = originals.get(id(y))
        # An argument that was written to comes back itself, and may have been resized.
        return original if original is y else device_view(y, original)

    result = operator(*host_args, **host_keywords)
    for observer in observers:
        observer(operator, args, (host_args, host_keywords), result)
    return tree_map(returned, result)


def install():
    """Register the device, make `backend="auto"` treat it as CUDA, and return it."""
    os.environ["TRITON_INTERPRET"] = "1"
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
    from triton.runtime.interpreter import GridExecutor

    from torch_beltrami import _kernels

    _setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    install.libraries = own, others = [torch.library.Library(x, "IMPL") for x in ("aten", "_")]
    others.fallback(compute, "PrivateUse1")
    for names, how in ((VIEWS, describe), (WHOLE, compute)):
        for operator in (getattr(aten, name).default for name in names):
            own.impl(operator, lambda *a, f=how, op=operator, **k: f(op, *a, **k), "PrivateUse1")

    launch, choose = GridExecutor.__call__, _kernels.choose
    GridExecutor.__call__ = lambda self, *args, **named: launch(
        self, *map(host_view, args), **named
    )
    _kernels.choose = lambda backend, device: choose(
        backend, torch.device("cuda") if device.type == NAME else device
    )
    return torch.device(NAME, 0)
