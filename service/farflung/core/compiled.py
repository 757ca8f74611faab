"""How kernels are compiled: on first use, cached on disk, and run without the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAF_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    return cast(Function, numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered into SIMD lanes. NaN and infinity keep their meaning."""
    return cast(Function, numba.njit(**_OPTIONS, fastmath={"reassoc", "contract"})(function))


def leaf_kernel(function: Function) -> Function:
    """A function for kernels only, which allocates nothing, so that calls to it need not count references."""
    return cast(Function, register_jitable(**_LEAF_OPTIONS)(function))


def inlined_kernel(function: Function) -> Function:
    """A leaf so small and so busy that a call would cost more than its body."""
    return cast(Function, register_jitable(**_LEAF_OPTIONS, forceinline=True)(function))
