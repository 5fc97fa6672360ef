"""A driver without a GPU, so that Triton compiles and binds a launch as it would with one."""

from contextlib import nullcontext
from types import SimpleNamespace

import triton
from triton.backends.compiler import GPUTarget

from torchsde_manifold.compiler.backends.triton import toolchain


def install(backend, architecture, lanes, launcher):
    """Each launch, of CPU tensors, becomes `launcher(compiled kernel, programs, arguments)`."""
    kernels = {}
    compile_ = triton.compiler.CompiledKernel.__init__

    def noting(kernel, source, *rest):
        compile_(kernel, source, *rest)
        kernels[kernel.metadata.hash] = kernel

    def launcher_cls(source, metadata):
        count = len(source.fn.arg_names) - 1  # BLOCK is compiled in.
        return lambda programs, *rest: launcher(kernels[metadata.hash], programs, rest[8:][:count])

    utils = SimpleNamespace(
        get_device_properties=lambda device: {"max_shared_mem": 2**16},
        load_binary=lambda *_: (1, 1, 0, 0, 1024)[: 4 if triton.__version__ < "3.4" else 5],
        unload_module=lambda module: None,
    )
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget(backend, architecture, lanes),
        launcher_cls=launcher_cls,
        utils=utils,
    )
    triton.compiler.CompiledKernel.__init__ = noting
    triton.runtime.driver.set_active(driver)
    toolchain._on = lambda device: nullcontext()
