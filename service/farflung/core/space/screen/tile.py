"""Products of bytes for a few rows and a panel of targets, in the processor's registers, from LLVM's intrinsics.

Each instruction multiplies four signed bytes of one row with four unsigned bytes of each of 8 or 16 targets, and adds
the products to those targets' sums. A *word* is such four bytes, as one int32.
"""

from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic


class Instructions(NamedTuple):
    feature: str
    """LLVM's name for them."""
    lanes: int
    rows: int
    vectors: int
    """A tile is rows x vectors registers of sums, which leaves just enough registers for the operands."""
    levels: int
    """Numbers run from -levels to levels."""
    speed: float
    """Relative to a matrix product in float32."""


# AVX2 adds each two products in 16 bits, which hold 2 * 180 * 90 but no more levels.
_AVX2 = Instructions("avx2", lanes=8, rows=4, vectors=2, levels=90, speed=2)
_BY_SPEED = (
    Instructions("avx512vnni", lanes=16, rows=6, vectors=4, levels=127, speed=5),
    Instructions("avxvnni", lanes=8, rows=6, vectors=2, levels=127, speed=4),
    _AVX2,
)
_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")

INSTRUCTIONS = next((one for one in _BY_SPEED if f"+{one.feature}" in _FEATURES), None)
"""The best that Numba compiles for. If there are none, nothing here may be called."""
_, _LANES, ROWS, _VECTORS, LEVELS, SPEED = INSTRUCTIONS or _AVX2
COLUMNS = _LANES * _VECTORS

_WORD = ir.IntType(32)
_SUMS, _BYTES = ir.VectorType(_WORD, _LANES), ir.VectorType(ir.IntType(8), 4 * _LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * _LANES)


def _with_products(builder: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    def call(name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}"), arguments)

    as_bytes = builder.bitcast(unsigned, _BYTES), builder.bitcast(signed, _BYTES)
    if INSTRUCTIONS is _AVX2:
        halves = call("avx2.pmadd.ub.sw", _HALVES, *as_bytes)
        return builder.add(sums, call("avx2.pmadd.wd", _SUMS, halves, _HALVES([1] * _HALVES.count)))
    operands = as_bytes if binding.llvm_version_info[0] >= 22 else (unsigned, signed)
    return call(f"avx512.vpdpbusd.{32 * _LANES}", _SUMS, sums, *operands)


def _typed_tile(context: Any, strip: Any, panel: Any, floors: Any, sums: Any, masks: Any) -> Any:
    """Whether any sum exceeds its row's floor. Only then are `sums` written, and in `masks` a bit for each that does.

    All are contiguous. `strip` is ROWS x depth words, and `panel` is depth x COLUMNS words after one line of the
    numbers that the sums start from. `sums` is ROWS x COLUMNS, and `floors` and `masks` have one entry for each row.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, one) for kind, one in zip(signature.args, arguments, strict=True)
        ]
        left, right, limits, out, marks = (array.data for array in arrays)
        depth = cgutils.unpack_tuple(builder, arrays[0].shape)[1]
        index = depth.type

        def vector_at(words: Any, at: int) -> Any:
            return builder.bitcast(builder.gep(words, [index(at * _LANES)]), _SUMS.as_pointer())

        def in_every_lane(words: Any, at: Any) -> Any:
            first = builder.insert_element(_SUMS(None), builder.load(builder.gep(words, [at])), _WORD(0))
            return builder.shuffle_vector(first, first, _SUMS(None))

        def bits_above(vector: Any, row: int) -> Any:
            above = builder.icmp_signed(">", vector, in_every_lane(limits, index(row)))
            return builder.zext(builder.bitcast(above, ir.IntType(_LANES)), index)

        starts = [builder.load(vector_at(right, at), align=4) for at in range(_VECTORS)]
        registers = [[cgutils.alloca_once_value(builder, start) for start in starts] for _ in range(ROWS)]
        with cgutils.for_range(builder, depth) as step:
            line = builder.gep(right, [builder.mul(builder.add(step.index, index(1)), index(COLUMNS))])
            columns = [builder.load(vector_at(line, at), align=4) for at in range(_VECTORS)]
            for row, of_row in enumerate(registers):
                word = in_every_lane(left, builder.add(builder.mul(depth, index(row)), step.index))
                for register, column in zip(of_row, columns, strict=True):
                    builder.store(_with_products(builder, builder.load(register), column, word), register)

        totals, any_bits = [list(map(builder.load, of_row)) for of_row in registers], index(0)
        for row, (most, *others) in enumerate(totals):
            for total in others:
                most = builder.select(builder.icmp_signed(">", total, most), total, most)
            any_bits = builder.or_(any_bits, bits_above(most, row))
        with builder.if_then(has_any := builder.icmp_unsigned("!=", any_bits, index(0)), likely=False):
            for row, of_row in enumerate(totals):
                mask = index(0)
                for at, total in enumerate(of_row):
                    builder.store(total, vector_at(out, row * _VECTORS + at), align=4)
                    mask = builder.or_(mask, builder.shl(bits_above(total, row), index(at * _LANES)))
                builder.store(mask, builder.gep(marks, [index(row)]))
        return has_any

    return types.boolean(strip, panel, floors, sums, masks), generate


tile = intrinsic(_typed_tile)
