"""A numba type that holds one number for each of several nodes, in one SIMD register.

A kernel is written for one node, and runs `WIDTH` of them at once. No sum is reordered or mixes a
vector's elements, so a node's result depends neither on its neighbours nor on how the nodes and
steps are divided.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from hplug_aggregators.kernels.launch import primitive

# The features are those by which numba keys its cache, so a cached kernel has the same width.
_, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
WIDTH = 8 if "+avx512f" in _FEATURES else 4
"""On 256-bit registers, vectors of eight would spill to the stack and outgrow the first cache."""


class Simd(Protocol):
    """`WIDTH` floats. A plain number beside them stands for itself in every element."""

    def __add__(self, other: Operand) -> Simd: ...
    def __sub__(self, other: Operand) -> Simd: ...
    def __mul__(self, other: Operand) -> Simd: ...
    def __truediv__(self, other: Operand) -> Simd: ...
    def __radd__(self, other: float) -> Simd: ...
    def __rsub__(self, other: float) -> Simd: ...
    def __rmul__(self, other: float) -> Simd: ...
    def __rtruediv__(self, other: float) -> Simd: ...


Operand: TypeAlias = Simd | float


class SimdType(types.Type):
    """What `Simd` is to numba."""

    def __init__(self) -> None:
        super().__init__(name=f"simd{WIDTH}")


SIMD = SimdType()
FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
register_model(SimdType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


def broadcast(builder: Any, number: Any) -> Any:
    """Emit the code that copies a float to every element."""
    first = builder.insert_element(FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Hand `emit` the builder and its operands, with plain numbers broadcast."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value
            if kind == SIMD
            else broadcast(builder, context.cast(builder, value, kind, types.float64))
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _define_operator(name: str, emit: Callable[..., Any]) -> None:
    for function in getattr(operator, name), getattr(operator, f"i{name}"):
        type_callable(function)(lambda _: lambda a, b: SIMD if SIMD in (a, b) else None)
        for kinds in (SIMD, SIMD), (SIMD, types.Number), (types.Number, SIMD):
            lower_builtin(function, *kinds)(_lowering(emit))


_define_operator("add", ir.IRBuilder.fadd)
_define_operator("sub", ir.IRBuilder.fsub)
_define_operator("mul", ir.IRBuilder.fmul)
_define_operator("truediv", ir.IRBuilder.fdiv)


def _unary(emit: Callable[..., Any], result: Any = SIMD) -> Any:
    return primitive(lambda _, a: (result(a), _lowering(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return primitive(lambda _, a, b: (SIMD(a, b), _lowering(emit)))


def _ternary(emit: Callable[..., Any]) -> Any:
    return primitive(lambda _, a, b, c: (SIMD(a, b, c), _lowering(emit)))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(FLOATS, [FLOATS] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, operands)

    return emit


def _positive(builder: Any, a: Any) -> Any:
    return builder.fcmp_ordered(">", a, FLOATS(None))


def _any_positive(builder: Any, a: Any) -> Any:
    bits = builder.bitcast(_positive(builder, a), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _as_exponent(builder: Any, a: Any) -> Any:
    return builder.bitcast(
        builder.shl(builder.bitcast(a, INTEGERS), INTEGERS([52] * WIDTH)), FLOATS
    )


def _element(_: Any, vector: Any, index: Any) -> Any:
    signature = types.float64(vector, types.intp)
    return signature, lambda _, builder, __, values: builder.extract_element(*values)


element: Callable[[Simd, int], float] = primitive(_element)
full: Callable[[float], Simd] = _unary(lambda _, a: a)
sqrt: Callable[[Simd], Simd] = _unary(_llvm("sqrt"))
any_positive: Callable[[Simd], bool] = _unary(_any_positive, types.boolean)
as_exponent: Callable[[Simd], Simd] = _unary(_as_exponent)
"""The float whose sign and exponent are the lowest 12 bits of the argument."""
maximum: Callable[[Operand, Operand], Simd] = _binary(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)
minimum: Callable[[Operand, Operand], Simd] = _binary(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
)
fma: Callable[[Operand, Operand, Operand], Simd] = _ternary(_llvm("fmuladd"))
"""``a * b + c``, in one instruction where the processor has it."""
if_positive: Callable[[Simd, Operand, Operand], Simd] = _ternary(
    lambda builder, test, a, b: builder.select(_positive(builder, test), a, b)
)
"""``a if test > 0 else b``, in each element."""
