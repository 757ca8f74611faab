"""How kernels are compiled: on first use, cached on disk, and run without the GIL.

`_KernelCache` and `_for_kernels` use private parts of Numba. Check them before you raise the bound on its version.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAF_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
_REORDERING = {"reassoc", "contract"}

lesser = np.fmin
"""Use in place of `min` for `a[j] = min(a[j], b)`, which LLVM turns into a masked store that is slow on AMD Zen 3."""


def kernel(function: Function) -> Function:
    return _cached(numba.njit(**_OPTIONS)(function), function, allocates=True)


def in_place_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so does without numba's runtime: much quicker to compile and load."""
    return _cached(numba.njit(**_OPTIONS, _nrt=False)(function), function, allocates=False)


def summing_kernel(function: Function) -> Function:
    """An `in_place_kernel` whose sums may be reordered into SIMD lanes. NaN and infinity keep their meaning."""
    return _cached(numba.njit(**_OPTIONS, _nrt=False, fastmath=_REORDERING)(function), function, allocates=False)


def pointer_to(function: Function, signature: str) -> Function:
    """Compiled at once, as a C function, which a cached kernel can take as an argument."""
    import_module("numba.experimental.function_type")  # without it, a kernel from the cache cannot type the pointer
    compiled = CFunc(function, normalize_signature(signature), locals={}, options={"error_model": "numpy"})
    pointer = _cached(compiled, function, allocates=True)
    compiled.compile()
    return pointer


def leaf_kernel(function: Function) -> Function:
    """A function for kernels only, which allocates nothing, so that calls to it need not count references."""
    return _for_kernels(function, **_LEAF_OPTIONS)


def summing_leaf_kernel(function: Function) -> Function:
    """A leaf whose sums may be reordered, as in `summing_kernel`."""
    return _for_kernels(function, **_LEAF_OPTIONS, fastmath=_REORDERING, forceinline=True)


def unfused_leaf_kernel(function: Function) -> Function:
    """As `summing_leaf_kernel`, but each product is rounded before it is added, so that a * s - a * s is 0."""
    return _for_kernels(function, **_LEAF_OPTIONS, fastmath={"reassoc"}, forceinline=True)


def inlined_kernel(function: Function) -> Function:
    """A leaf so small and so busy that a call would cost more than its body."""
    return _for_kernels(function, **_LEAF_OPTIONS, forceinline=True)


def part_of_kernel(function: Function) -> Function:
    """A leaf that numba pastes into its caller, which should be an `in_place_kernel`.

    LLVM compiles each leaf anew with all that it calls, so this saves much if it calls large ones.
    """
    return cast(Function, numba.njit(inline="always")(function))


def _for_kernels(function: Function, **options: Any) -> Function:
    """Attach a compiled version that kernels call, while Python still calls the plain function.

    `register_jitable` would compile it anew for each kind of caller.
    """
    compiled = numba.njit(**options)(function)
    template_for = compiled.get_call_template
    # A caller's variable that starts as a constant would otherwise get a version of its own, compiled in vain.
    compiled.get_call_template = lambda arguments, named: template_for(tuple(map(types.unliteral, arguments)), named)
    vars(function).update(_numba_type_=numba.typeof(compiled), compiled=compiled)  # the type's reference is weak
    return function


def _cached(compiled: Any, function: Function, *, allocates: bool) -> Function:
    """Numba caches beside the source, else in the user's cache folder. Where it can write to neither, go without."""
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(function, allocates=allocates)
    return cast(Function, compiled)


@cache
def _digest_of_sources() -> bytes:
    """Of every module that a kernel may take a function or a constant from."""

    def sources(folder: Traversable) -> Iterator[bytes]:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.name.endswith(".py"):
                yield entry.read_bytes()
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from sources(entry)

    package = files("farflung")
    return hashlib.sha256(b"".join([*sources(package / "core"), *sources(package / "messages")])).digest()


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], *, allocates: bool) -> None:
        super().__init__(function)
        self.allocates = allocates
        # Numba's own stamp is the age of the kernel's file, which misses a change to anything that the kernel calls.
        # It compares the version before it opens an index, which may name types that an upgrade has since moved.
        self._cache_file._source_stamp = None
        self._cache_file._version += _digest_of_sources().hex()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import and register all that it could compile, which is a third of a small run."""
        if self.allocates:
            rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _typed_call(context: Any, address: Any, argument: Any) -> Any:
    """Call `int64 f(int64)` by its address. Numba would take a ctypes function too, but could not cache the caller."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        return builder.call(builder.inttoptr(arguments[0], ir.FunctionType(word, [word]).as_pointer()), arguments[1:])

    return types.int64(types.int64, types.int64), generate


call_address = intrinsic(_typed_call)


def _typed_trailing_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.uint64), generate


trailing_zeros = intrinsic(_typed_trailing_zeros)


def _typed_leading_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.uint64), generate


leading_zeros = intrinsic(_typed_leading_zeros)


def _typed_high_product(context: Any, one: Any, other: Any) -> Any:
    """The upper word of the product of two words."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(word, wide) for word in arguments))
        return builder.trunc(builder.lshr(product, ir.Constant(wide, 64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


high_product = intrinsic(_typed_high_product)


def _typed_word_at(context: Any, text: Any, at: Any) -> Any:
    """Eight bytes of a contiguous array of bytes, from any place, with the first as the lowest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.gep(context.make_array(text)(context, builder, arguments[0]).data, arguments[1:])
        word = builder.load(builder.bitcast(first, ir.IntType(64).as_pointer()), align=1)
        return word if np.little_endian else builder.bswap(word)

    return types.uint64(text, types.int64), generate


word_at = intrinsic(_typed_word_at)


def _typed_popcount(context: Any, word: Any) -> Any:
    """LLVM's `ctpop`. In a loop it becomes the widest popcount that the processor has: AVX-512, AVX2 or NEON."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


popcount = intrinsic(_typed_popcount)


def _typed_running_max(context: Any, so_far: Any, number: Any) -> Any:
    """`max` of two floats that are not NaN. Only with that promise does LLVM find a loop's maximum in SIMD lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        maximum = builder.module.declare_intrinsic("llvm.maxnum", [double], ir.FunctionType(double, [double] * 2))
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


running_max = intrinsic(_typed_running_max)

LANES = 16
"""How many numbers `differences_above` compares."""


def _typed_differences_above(context: Any, ours: Any, theirs: Any, at: Any, threshold: Any) -> Any:
    """A word whose bit i is set if ours[at + i] - theirs[at + i] > threshold. Both are contiguous, and long enough."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, loaded = ir.VectorType(ir.DoubleType(), LANES), []
        for kind, array in zip((ours, theirs), arguments, strict=False):
            first = builder.gep(context.make_array(kind)(context, builder, array).data, arguments[2:3])
            loaded.append(builder.load(builder.bitcast(first, vector.as_pointer()), align=8))
        limits = builder.insert_element(ir.Constant(vector, None), arguments[3], ir.IntType(32)(0))
        limits = builder.shuffle_vector(limits, limits, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        above = builder.fcmp_ordered(">", builder.fsub(*loaded), limits)
        return builder.zext(builder.bitcast(above, ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(ours, theirs, types.int64, types.float64), generate


differences_above = intrinsic(_typed_differences_above)


def by_element_type(for_words: Function, for_floats: Function) -> Function:
    """One name for two leaf kernels. A caller gets the first if its first argument is an array of uint64."""

    def either(*arguments: Any) -> Any:
        raise NotImplementedError("only kernels can call this")

    @overload(either, jit_options={"_nrt": False, "forceinline": True})  # type: ignore[untyped-decorator]
    def choose(*arguments: Any) -> Any:
        chosen = for_words if arguments[0].dtype == types.uint64 else for_floats

        def call(*arguments: Any) -> Any:
            return chosen(*arguments)

        return call

    return cast(Function, either)
