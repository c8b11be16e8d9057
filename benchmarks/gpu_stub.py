"""A CUDA driver whose functions do nothing, so that the host's side of a launch runs anywhere.

Triton's compiler and launcher are the real ones, and tensors on the CPU pass for CUDA tensors.
It needs a C compiler, and a process of its own in which Triton's interpreter is off.
"""

import ctypes
import os
import re
import subprocess
from contextlib import nullcontext
from pathlib import Path

import torch
import triton
from triton.backends.nvidia import driver

# `last` gets a launch's grid, block and shared memory, and the low words of `count` arguments.
_ANSWERING = """
unsigned count, last[256];
int cuLaunchKernelEx(unsigned *config, void *function, unsigned **arguments) {
    for (int i = 0; i < 7; i++) last[i] = config[i];
    for (int i = 0; i < count; i++) last[7 + i] = *arguments[i];
    return 0;
}
int cuCtxGetCurrent(long *context) { *context = 1; return 0; }
int cuDeviceGetAttribute(int *value) { *value = 48 << 10; return 0; }
int cuFuncGetAttribute(int *value) { *value = 1024; return 0; }
int cuPointerGetAttribute(long *value, int attribute, long address) { *value = address; return 0; }
"""


def install(folder: Path) -> ctypes.CDLL:
    """Build the library in `folder`, and make Triton and PyTorch take it for a GPU."""
    text = "".join(x.read_text() for x in Path(driver.__file__).parent.glob("driver.*"))
    names = set(re.findall(r"\bcu[A-Z]\w+", text)) - set(re.findall(r"cu\w+", _ANSWERING))
    idle = "".join(f"int {name}{v}() {{ return 0; }}\n" for name in names for v in ("", "_v2"))
    command = ["cc", "-xc", "-", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o"]
    subprocess.run(
        [*command, folder / "libcuda.so.1"], input=_ANSWERING + idle, text=True, check=True
    )
    (folder / "libcuda.so").symlink_to("libcuda.so.1")
    os.environ |= {"TRITON_LIBCUDA_PATH": str(folder), "TRITON_CACHE_DIR": str(folder / "cache")}
    library = ctypes.CDLL(str(folder / "libcuda.so.1"), ctypes.RTLD_GLOBAL)

    torch.Tensor.is_cuda, torch.Tensor.get_device = True, lambda _: 0
    torch.cuda.current_device, torch.cuda.device = lambda: 0, nullcontext
    torch.cuda.get_device_capability = lambda _: (8, 0)
    active = driver.CudaDriver()
    active.get_current_stream = lambda _: 0
    triton.runtime.driver.set_active(active)
    return library
