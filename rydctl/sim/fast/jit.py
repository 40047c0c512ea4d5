"""Numba compilation decorators, with a disk cache that is invalidated when inlined code changes."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any, cast

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from rydctl.common.errors import emit_warning

RealArray = NDArray[np.floating[Any]]
"""A float array in the precision of the plan."""
Pointer = Any
"""The return type of `get_pointer`. Compiled code indexes it like an array."""


def _define_pointer_intrinsic(_: Any, array: Any, index: Any) -> Any:
    """Define the intrinsic `get_pointer`, which returns the address of `array[index]`.

    Unlike a slice, a pointer has no reference-counting overhead.
    """

    def generate_code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        base_pointer = values[0]
        if isinstance(array, types.Array):
            base_pointer = context.make_array(array)(context, builder, base_pointer).data
        return builder.gep(base_pointer, [values[1]], inbounds=True)

    return types.CPointer(array.dtype)(array, types.int64), generate_code


get_pointer = intrinsic(_define_pointer_intrinsic)


_compile_lock = threading.Lock()


def compile_inline_helper[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` for inlining into compiled callers.

    The result cannot be called from Python, so numba need not compile a Python wrapper for it.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def compile_helper[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile like `compile_inline_helper`, for a function too large to inline in each caller."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "fastmath": {"contract"}}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def compile_kernel[Function: Callable[..., Any]](signature: str) -> Callable[[Function], Function]:
    """Return a decorator that compiles a kernel on its first call in each precision.

    In `signature`, `{real}` is replaced by the float type of the first argument. The compiled
    function releases the GIL and does not check bounds.
    """

    def wrap_function(function: Function) -> Function:
        specializations: dict[int, Any] = {}

        def call_kernel(*arguments: Any) -> Any:
            item_size = arguments[0].itemsize
            if item_size not in specializations:
                with _compile_lock:
                    if item_size not in specializations:
                        specializations[item_size] = _compile_specialization(
                            function, signature, f"float{8 * item_size}"
                        )
            return specializations[item_size](*arguments)

        return cast(Function, call_kernel)

    return wrap_function


def _compile_specialization(
    function: Callable[..., Any], signature: str, float_type_name: str
) -> Any:
    """Compile `function` for one float type, using the disk cache if it is writable."""
    # numba names cache files after the function. It does not detect changes to code inlined from
    # other files, and processes that store different versions under one name can load the wrong
    # one. The name therefore includes the float type and a hash of the sources.
    source_hash = _compute_source_hash(function.__module__.rpartition(".")[0])
    function.__qualname__ = f"{function.__name__}_{float_type_name}_{source_hash}"
    jit = partial(
        numba.njit,
        signature.format(real=float_type_name),
        nogil=True,
        no_cfunc_wrapper=True,
        error_model="numpy",
    )
    try:
        return jit(cache=True)(function)
    except RuntimeError, OSError:  # No cache directory is writable, or the disk is full.
        uncached = jit()(function)
        _warn_cache_unwritable()
        return uncached


@cache
def _warn_cache_unwritable() -> None:
    emit_warning(
        "Neither the installation directory nor the user cache directory is writable, so the "
        "engine is recompiled in every run. Set NUMBA_CACHE_DIR to a writable directory."
    )


@cache
def _compute_source_hash(package_name: str) -> str:
    """Hash the host CPU name, the sources of `package_name` and the modules that it inlines."""
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_name().encode())
    package_sources = sorted(
        (entry for entry in files(package_name).iterdir() if entry.is_file()), key=str
    )
    inlined_sources = [files("rydctl.sim.fast") / name for name in ("jit.py", "simd.py")]
    for source in (*inlined_sources, *package_sources):
        digest.update(source.read_bytes() if source.name.endswith(".py") else b"")
    return digest.hexdigest()[:10]
