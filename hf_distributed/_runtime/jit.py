"""Compiling kernels with numba."""

import os
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import caching, cgutils, types
from numba.extending import intrinsic

_COMPILED = "HEATFLOW_COMPILED"  # names a cache that numba filled earlier, as in an image


class _Locator(caching.UserProvidedCacheLocator):
    """Finds a kernel in that cache. numba's own would pass over a folder that it cannot write."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        inner = self.get_suitable_cache_subpath(file)
        self._cache_path = os.path.join(os.environ[_COMPILED], inner)

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)


class _Loader(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Precompiled(caching.FunctionCache):
    """What that cache lacks for this source, these types and this processor is left to `usual`."""

    _impl_class = _Loader

    def __init__(self, function: Callable[..., Any], usual: Any) -> None:
        super().__init__(function)
        self.usual = usual

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        return found or self.usual.load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self.usual.save_overload(signature, compiled)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        compiled = numba.njit(**options)(function)
    if os.environ.get(_COMPILED) and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        compiled._cache = _Precompiled(function, compiled._cache)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile to serial code that releases the GIL, cached on disk."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but sums may be reordered so that they use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]`` into the cache. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.args[0]
        values = context.make_array(kind)(context, builder, arguments[0])
        offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
        if kind.layout == "A":
            offset = builder.mul(offset, builder.extract_value(values.strides, 0))
            address = builder.gep(builder.bitcast(values.data, cgutils.voidptr_t), [offset])
        else:
            address = builder.bitcast(builder.gep(values.data, [offset]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(call, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, index), generate


prefetch: Any = intrinsic(_prefetch)

VECTOR = 8  # how many 64-bit words a cache line holds


def _count_below(typing_context: Any, array: Any, start: Any, bar: Any) -> Any:
    """How many words in a row are below `bar`, from `start` and up to `VECTOR` of them.

    This uses vector instructions, which numba would not. The array must be contiguous, of int64,
    and at least `VECTOR` long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = context.make_array(signature.args[0])(context, builder, arguments[0])
        first, limit = arguments[1:]
        word = ir.IntType(64)
        vector = ir.VectorType(word, VECTOR)
        one = builder.insert_element(vector(None), limit, word(0))
        limits = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), VECTOR)(None))
        latest = builder.sub(values.nitems, word(VECTOR))  # so that the load stays in the array
        base = builder.select(builder.icmp_signed("<", first, latest), first, latest)
        address = builder.bitcast(builder.gep(values.data, [base]), vector.as_pointer())
        below = builder.icmp_signed("<", builder.load(address, align=8), limits)
        bits = builder.zext(builder.bitcast(below, ir.IntType(VECTOR)), word)
        bits = builder.lshr(bits, builder.sub(first, base))
        return builder.cttz(builder.not_(bits), ir.IntType(1)(1))

    return types.int64(array, types.int64, types.int64), generate


count_below: Any = intrinsic(_count_below)
