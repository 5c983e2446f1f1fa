"""Moving numbers between NumPy's rows of nodes and a kernel's SIMD vectors.

A table is an aligned array of (groups, entries, `WIDTH`), where a group is `WIDTH` nodes. The last
node is repeated to fill the last group.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hplug_aggregators.kernels.launch import inlined, primitive
from hplug_aggregators.kernels.simd import FLOATS, SIMD, WIDTH, Simd, broadcast, element
from hplug_core import Array

TABLE = types.float64[:, :, ::1]


class Entries(Protocol):
    """One group's part of a table: a bare pointer, with no bounds and no negative indices."""

    def __getitem__(self, entry: int) -> Simd: ...
    def __setitem__(self, entry: int, value: Simd) -> None: ...


def count_groups(nodes: int) -> int:
    return -(-nodes // WIDTH)


def blank(groups: int, entries: int) -> Array:
    """A table that has yet to be written."""
    size = groups * entries * WIDTH
    space = np.empty(size + WIDTH)
    skip = -(space.ctypes.data // space.itemsize) % WIDTH
    return space[skip : skip + size].reshape(groups, entries, WIDTH)


def pack(rows: Array) -> Array:
    """The table of `rows`, (nodes, entries)."""
    (nodes, entries), (whole, rest) = rows.shape, divmod(len(rows), WIDTH)
    table = blank(count_groups(nodes), entries)
    table.mT[:whole] = rows[: nodes - rest].reshape(whole, WIDTH, entries)
    table.mT[whole:, :rest] = rows[nodes - rest :]
    table.mT[whole:, rest:] = rows[-1]
    return table


def unpack(table: Array, nodes: int) -> Array:
    """The rows of a table: (nodes, entries)."""
    return table.mT.copy().reshape(len(table) * WIDTH, table.shape[1])[:nodes]


def _address(context: Any, builder: Any, kind: Any, value: Any, *indices: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    return cgutils.get_item_pointer(context, builder, kind, array, indices)


def _entries(_: Any, tables: Any, group: Any) -> Any:
    result = types.UniTuple(types.CPointer(SIMD), len(tables))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = values[1].type(0)
        starts = [
            _address(context, builder, tables.dtype, table, values[1], zero, zero)
            for table in cgutils.unpack_tuple(builder, values[0])
        ]
        pointers = [builder.bitcast(start, FLOATS.as_pointer()) for start in starts]
        return context.make_tuple(builder, result, pointers)

    return result(tables, types.intp), lower


def _read(_: Any, rows: Any, step: Any, group: Any, feature: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, step, group, feature = values
        index = step.type
        nodes = builder.extract_value(context.make_array(rows)(context, builder, array).shape, 1)
        last = builder.sub(nodes, index(1))

        def load(node: Any) -> Any:
            return builder.load(_address(context, builder, rows, array, step, node, feature))

        result = cgutils.alloca_once(builder, FLOATS)
        with builder.if_else(builder.icmp_signed("==", last, index(0))) as (shared, separate):
            with shared:
                builder.store(broadcast(builder, load(index(0))), result)
            with separate:
                vector = FLOATS(ir.Undefined)
                for place in map(index, range(WIDTH)):
                    node = builder.add(builder.mul(group, index(WIDTH)), place)
                    node = builder.select(builder.icmp_signed("<", node, last), node, last)
                    vector = builder.insert_element(vector, load(node), place)
                builder.store(vector, result)
        return builder.load(result)

    return SIMD(rows, types.intp, types.intp, types.intp), lower


def _read_shared(_: Any, rows: Any, step: Any, group: Any, feature: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, step, _, feature = values
        row = _address(context, builder, rows, array, step, step.type(0), step.type(0))
        return broadcast(builder, builder.load(builder.gep(row, [feature])))

    return SIMD(rows, types.intp, types.intp, types.intp), lower


entries: Callable[[tuple[Array, ...], int], tuple[Entries, ...]] = primitive(_entries)
"""``entries(tables, group)``: that group's part of each table."""
read: Callable[[Array, int, int, int], Simd] = primitive(_read)
"""``read(x, step, group, feature)``: one feature of a group's nodes, whether shared or not."""
read_shared: Callable[[Array, int, int, int], Simd] = primitive(_read_shared)
"""A quicker `read`, for rows that are shared and contiguous."""


@inlined
def write(rows: Array, step: int, group: int, feature: int, value: Simd) -> None:
    """The opposite of `read`, for rows that are not shared."""
    first = group * WIDTH
    for place in range(min(WIDTH, rows.shape[1] - first)):
        rows[step, first + place, feature] = element(value, place)
