"""A pass as LLVM code: a loop over rows, and along each over vectors of samples.

The loop's body exists twice. Away from all borders, every test of `inside` is true and every load
is whole; the other copy masks them.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..compiler.program import Let, Load, Loop, Program, Statement
from ..compiler.terms import ANY, FIRST, LAST, MIRRORED, WRAPPED
from .simd import LANES, NARROW, call, lanes, spread, suffix

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_OWN_ROW = 0, 0, ANY, ANY

SIZES = 6
"""The table starts with depth, height, width and the channels of three families. Then it has, for
each slot, the distance between images."""

_LONG_BODY = 150  # Measured with AVX2: from this many statements on, narrow vectors are faster.


def lanes_for(program: Program) -> int:
    """The samples in a vector. A long loop holds more values than the registers can take."""
    length = sum(len(x.body) if isinstance(x, Loop) else 1 for x in program.body)
    return NARROW if length >= _LONG_BODY else LANES


class Emitter:
    def __init__(
        self, builder: Any, program: Program, scalar: Any, addresses: Any, table: Any, numbers: Any
    ) -> None:
        self.b, self.program, self.scalar, self.numbers = builder, program, scalar, numbers
        self.lanes = lanes_for(program)
        self.vector = ir.VectorType(scalar, self.lanes)
        self.zero = self.vector(None)
        slots = program.inputs + len(program.summed)
        entries = [builder.load(builder.gep(table, [_I64(i)])) for i in range(SIZES + slots)]
        self.size, self.channels = entries[:3], entries[3:SIZES]
        self.starts = [
            builder.inttoptr(x, scalar.as_pointer())
            for x in cgutils.unpack_tuple(builder, addresses, slots)
        ]
        self.strides = entries[SIZES:]
        self.rows = builder.mul(self.size[0], self.size[1])
        self.area = builder.mul(self.rows, self.size[2])
        summed = [program.inputs + i for i, flag in enumerate(program.summed) if flag]
        self.sums = {slot: cgutils.alloca_once(builder, self.vector) for slot in summed}

    def emit(self, first: Any, last: Any) -> None:
        with cgutils.for_range(self.b, last, first) as loop:
            self._row(loop.index)

    def _row(self, task: Any) -> None:
        b, (reach_z, reach_y, reach_x) = self.b, self.program.reach
        image, row = b.sdiv(task, self.rows), b.srem(task, self.rows)
        self.place = [b.sdiv(row, self.size[1]), b.srem(row, self.size[1]), None]
        self.images = [
            b.gep(x, [b.mul(image, s)]) for x, s in zip(self.starts, self.strides, strict=True)
        ]
        body = [y for x in self.program.body for y in (x.body if isinstance(x, Loop) else [x])]
        loads = [x.options for x in body if isinstance(x, Let) and x.op == "load"]
        rows = dict.fromkeys([_OWN_ROW, *((*x.offset[:2], *x.borders[:2]) for x in loads)])
        self.row_starts = {row: self._row_start(*row) for row in rows}
        for total in self.sums.values():
            b.store(self.vector(None), total)
        constants: dict[int, Any] = {}
        self._run(self.program.prologue, constants, None)
        clear = cgutils.true_bit
        for axis, reach in ((0, reach_z), (1, reach_y)):
            clear = b.and_(clear, b.and_(self._within(axis, -reach), self._within(axis, reach)))

        # The last whole vector that is clear of the border starts here, or before.
        latest = b.select(clear, b.sub(self.size[2], _I64(self.lanes + reach_x)), _I64(-1))
        with cgutils.for_range_slice(b, _I64(0), self.size[2], _I64(self.lanes)) as (x, _):
            self.place[2] = x
            inner = b.and_(b.icmp_signed(">=", x, _I64(reach_x)), b.icmp_signed("<=", x, latest))
            with b.if_else(inner, likely=True) as branches:
                for self.inner, branch in zip((True, False), branches, strict=True):  # noqa: B020
                    with branch:
                        self._run(self.program.body, dict(constants), None)
        for slot, total in self.sums.items():
            address = b.gep(self.images[slot], [b.mul(row, _I64(self.lanes))])
            b.store(b.load(total), self._as_vector(address), align=4)

    def _row_start(self, dz: int, dy: int, *borders: int) -> Any:
        b, start = self.b, _I64(0)
        for place, n, by, border in zip(self.place, self.size, (dz, dy), borders, strict=False):
            if border == WRAPPED:
                index = b.urem(b.add(place, self._around(by, n)), n)
            elif border in (FIRST, LAST):
                index = _I64(0) if border == FIRST else b.sub(n, _I64(1))
            else:
                index = self._mirror(b.add(place, _I64(by)), n, by)
            start = b.add(b.mul(start, n), index)
        return b.mul(start, self.size[2])

    def _around(self, by: int, n: Any) -> Any:
        """That distance modulo n, from 0 to n − 1."""
        return self.b.urem(self.b.add(_I64(by), self.b.mul(_I64(abs(by)), n)), n)

    def _mirror(self, index: Any, n: Any, by: int) -> Any:
        """Reflect a position, or a vector of them, that is at most `by` outside of 0…n−1."""
        b, zero, one = self.b, index.type(None), ir.Constant(index.type, 1)
        if abs(by) > 1:
            index = b.select(b.icmp_signed("<", index, zero), b.not_(index), index)
            index = b.urem(index, b.add(n, n))
        else:
            index = b.select(b.icmp_signed("<", index, zero), zero, index)
        return b.select(b.icmp_signed("<", index, n), index, b.sub(b.sub(b.add(n, n), one), index))

    def _columns(self, by: int) -> tuple[Any, Any]:
        """The lanes' columns, moved, and the width beside them."""
        x, width = (
            spread(self.b, self.b.trunc(i, _I32), self.lanes) for i in (self.place[2], self.size[2])
        )
        return self.b.add(x, lanes(range(by, by + self.lanes))), width

    def _within(self, axis: int, by: int) -> Any:
        if axis == 2:
            return self.b.icmp_unsigned("<", *self._columns(by))
        return self.b.icmp_unsigned("<", self.b.add(self.place[axis], _I64(by)), self.size[axis])

    def _run(self, statements: Sequence[Statement], values: dict[int, Any], channel: Any) -> None:
        for x in statements:
            if isinstance(x, Let):
                arguments = [values[name] for name in x.arguments]
                values[x.name] = self._value(x.op, arguments, x.options, channel)
            elif isinstance(x, Loop):
                self._loop(values, x)
            elif x.summed:
                value, total = values[x.name], self.sums[x.slot]
                if not self.inner:
                    value = self.b.select(self._within(2, 0), value, self.vector(None))
                self.b.store(self.b.fadd(self.b.load(total), value), total)
            else:
                self._store(values[x.name], self._address(x.slot, channel, _OWN_ROW))

    def _loop(self, values: dict[int, Any], statement: Loop) -> None:
        family, body, reductions = statement
        b = self.b
        starts = [self._constant(0.0 if op == "total" else math.inf) for _, op, _ in reductions]
        totals = [cgutils.alloca_once_value(b, start) for start in starts]
        with cgutils.for_range(b, self.channels[family - 1]) as loop:
            self._run(body, own := dict(values), loop.index)
            for (_, op, name), total in zip(reductions, totals, strict=True):
                old, new = b.load(total), own[name]
                if op == "total":
                    b.store(b.fadd(old, new, flags=["contract"]), total)
                else:
                    b.store(b.select(b.fcmp_ordered("<", old, new), old, new), total)
        values.update((name, b.load(x)) for (name, _, _), x in zip(reductions, totals, strict=True))

    def _constant(self, value: float) -> Any:
        return ir.Constant(self.vector, [self.scalar(value)] * self.lanes)

    def _value(self, op: str, args: list[Any], options: Any, channel: Any) -> Any:
        b, zeros = self.b, [x is self.zero for x in args]
        # A branch that only the border takes leaves zeros behind, which LLVM may not multiply out.
        if op == "where" and args[0] is cgutils.true_bit:
            return args[1]
        if (op == "mul" and any(zeros)) or (op == "const" and options == (0.0,)):
            return self.zero
        if op in ("add", "sub", "div") and zeros[op != "div"]:
            return args[0]
        if op == "add" and zeros[0]:
            return args[1]
        if op in _ARITHMETIC:
            return getattr(b, _ARITHMETIC[op])(*args, flags=["contract"])
        match op:
            case "const":
                return self._constant(*options)
            case "number":
                return spread(b, b.load(b.gep(self.numbers, [_I64(*options)])), self.lanes)
            case "load":
                return self._load(channel, options)
            case "inside":
                return cgutils.true_bit if self.inner else self._within(options[0] + 3, options[1])
            case "less":
                return b.fcmp_ordered("<", *args)
            case "where":
                return b.select(*args)
            case "exp" if self.scalar == ir.FloatType():
                return self._exp(*args)
        return call(b, f"llvm.{op}.{suffix(self.vector)}", self.vector, *args)

    def _exp(self, x: Any) -> Any:
        """2ⁿ eʳ in float32, since LLVM would call the library for one lane after another."""
        b, k = self.b, self._constant
        x = b.select(b.fcmp_ordered("<", x, k(-88.0)), k(-88.0), x)
        x = b.select(b.fcmp_ordered(">", x, k(89.0)), k(89.0), x)
        shifted = b.fadd(b.fmul(x, k(1 / math.log(2))), k(1.5 * 2**23 + 127))  # Rounds to n.
        n = b.fsub(shifted, k(1.5 * 2**23 + 127))
        for part in (0.693359375, -2.12194440e-4):  # Their sum is ln 2, and the first is short.
            x = b.fsub(x, b.fmul(n, k(part), flags=["contract"]), flags=["contract"])
        result = k(1 / math.factorial(7))
        for power in range(6, -1, -1):
            product = b.fmul(result, x, flags=["contract"])
            result = b.fadd(product, k(1 / math.factorial(power)), flags=["contract"])
        bits = b.shl(b.bitcast(shifted, ir.VectorType(_I32, self.lanes)), lanes([23] * self.lanes))
        return b.fmul(result, b.bitcast(bits, self.vector))

    def _as_vector(self, address: Any) -> Any:
        return self.b.bitcast(address, self.vector.as_pointer())

    def _address(self, slot: int, channel: Any, row: tuple[int, ...]) -> Any:
        """Of a row's first sample."""
        address = self.b.gep(self.images[slot], [self.row_starts[row]])
        return address if channel is None else self.b.gep(address, [self.b.mul(channel, self.area)])

    def _load(self, channel: Any, load: Load) -> Any:
        b, (slot, family, uniform, (dz, dy, dx), (*borders, border), _) = self.b, load
        if uniform:
            return spread(b, b.load(self.images[slot]), self.lanes)
        row = self._address(slot, channel if family else None, (dz, dy, *borders))
        if border in (FIRST, LAST):
            end = _I64(0) if border == FIRST else b.sub(self.size[2], _I64(1))
            return spread(b, b.load(b.gep(row, [end])), self.lanes)

        def moved(by: Any) -> Any:
            return self._as_vector(b.gep(row, [b.add(self.place[2], by)]))

        if self.inner:
            return b.load(moved(_I64(dx)), align=4, typ=self.vector)
        if border != MIRRORED or not dx:
            name, result, shifts = (
                f"llvm.masked.load.{suffix(self.vector)}.p0",
                self.vector(None),
                [_I64(dx)],
            )
            if border == WRAPPED:
                shifts = [ahead := self._around(dx, self.size[2]), b.sub(ahead, self.size[2])]
            for by in shifts:
                columns, width = self._columns(0)
                columns = b.add(columns, spread(b, b.trunc(by, _I32), self.lanes))
                mask = b.icmp_unsigned("<", columns, width)
                result = call(b, name, self.vector, moved(by), _I32(4), mask, result)
            return result
        columns, result = self._mirror(*self._columns(dx), self.lanes), self.vector(None)
        for lane in map(_I32, range(self.lanes)):
            result = b.insert_element(
                result, b.load(b.gep(row, [b.extract_element(columns, lane)])), lane
            )
        return result

    def _store(self, value: Any, row: Any) -> None:
        address = self._as_vector(self.b.gep(row, [self.place[2]]))
        if self.inner:
            self.b.store(value, address, align=4)
            return
        name, mask = f"llvm.masked.store.{suffix(self.vector)}.p0", self._within(2, 0)
        call(self.b, name, ir.VoidType(), value, address, _I32(4), mask)
