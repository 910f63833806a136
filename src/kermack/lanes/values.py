"""Values that stand for one number per lane. Operators on them emit LLVM instructions."""

from __future__ import annotations

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from kermack.lanes.program import current

REAL, WHOLE, MASK = "double", "i64", "i1"

Operand: TypeAlias = "Value | float | int | bool"


def type_name(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def _arithmetic(real: str, whole: str, flip: bool = False) -> Callable[[Value, Operand], Value]:
    def operator(self: Value, other: Operand) -> Value:
        left, right = align(other, self) if flip else align(self, other)
        if fills_lanes(left):
            return from_filled(operator(filled(left), filled(right)))
        name = real if left.kind == REAL else whole
        return emit(left.kind, left.width, f"{name} {left}, {right.text}")

    return operator


def _comparison(real: str, whole: str) -> Callable[[Value, Operand], Value]:
    def operator(self: Value, other: Operand) -> Value:
        left, right = align(self, other)
        name = f"fcmp {real}" if left.kind == REAL else f"icmp {whole}"
        return emit(MASK, left.width, f"{name} {left}, {right.text}")

    return operator


@dataclass(frozen=True, eq=False, slots=True)
class Value:
    """A float64, an int64 or a truth value in each lane.

    A value of width 1 is a plain scalar, and is shared by all lanes when it meets a wider one.
    Arithmetic is IEEE 754 with nothing reordered or fused, so results do not depend on the CPU.
    """

    kind: str
    width: int
    text: str
    fill: Value | None = None  # the same mask, as `filled` gives it

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", flip=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", flip=True)
    __and__, __or__ = _arithmetic("", "and"), _arithmetic("", "or")
    __xor__ = _arithmetic("", "xor")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    equals, differs = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __neg__(self) -> Value:
        return emit(REAL, self.width, f"fneg {self}") if self.kind == REAL else 0 - self

    def __invert__(self) -> Value:
        return self ^ (True if self.kind == MASK else -1)

    def __abs__(self) -> Value:
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the kernel runs: use where or if_any")

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    @property
    def type(self) -> str:
        return type_name(self.kind, self.width)

    def view(self, kind: str) -> Value:
        """The same 64 bits, read as another kind."""
        return emit(kind, self.width, f"bitcast {self} to {type_name(kind, self.width)}")

    def to(self, kind: str) -> Value:
        """The same number as another kind. Reals are cut toward zero."""
        if kind == self.kind:
            return self
        casts = {(WHOLE, REAL): "sitofp", (REAL, WHOLE): "fptosi", (MASK, REAL): "uitofp"}
        name = casts.get((self.kind, kind), "zext")
        return emit(kind, self.width, f"{name} {self} to {type_name(kind, self.width)}")

    def spread(self, width: int) -> Value:
        """This value in each of `width` lanes."""
        if self.width == width:
            return self
        assert self.width == 1, "vectors of different widths do not mix"
        if not self.text.startswith("%"):
            fill = lift(-(self.text == "true"), WHOLE).spread(width) if self.kind == MASK else None
            return Value(self.kind, width, f"splat ({self})", fill)
        vector = type_name(self.kind, width)
        first = emit(self.kind, width, f"insertelement {vector} poison, {self}, i32 0")
        everywhere = f"<{width} x i32> zeroinitializer"
        return emit(self.kind, width, f"shufflevector {first}, {vector} poison, {everywhere}")

    def lane(self, index: Operand) -> Value:
        """The scalar in one lane."""
        if self.width == 1:
            return self
        return emit(self.kind, 1, f"extractelement {self}, {lift(index, WHOLE)}")


def emit(kind: str, width: int, instruction: str) -> Value:
    return Value(kind, width, current().assign(instruction))


def lift(x: Operand, kind: str = REAL) -> Value:
    """A value as it is, or a Python number as a constant of the given kind."""
    if isinstance(x, Value):
        return x
    if kind == REAL:
        return Value(REAL, 1, "0x" + struct.pack(">d", x).hex())
    if kind == MASK:
        return Value(MASK, 1, "true" if x else "false")
    return Value(WHOLE, 1, str((int(x) + 2**63) % 2**64 - 2**63))


def align(*operands: Operand) -> list[Value]:
    """The operands as values of one kind and one width."""
    values = [x for x in operands if isinstance(x, Value)]
    kind = values[0].kind if values else REAL
    assert all(x.kind == kind for x in values), "kinds do not mix"
    width = max((x.width for x in values), default=1)
    return [lift(x, kind).spread(width) for x in operands]


def where(mask: Value, a: Operand, b: Operand) -> Value:
    first, second = align(a, b)
    width = max(mask.width, first.width)
    if first.kind == MASK and fills_lanes(first := first.spread(width)):
        return from_filled(where(mask, filled(first), filled(second.spread(width))))
    operands = ", ".join(str(x.spread(width)) for x in (mask, first, second))
    return emit(first.kind, width, f"select {operands}")


def fills_lanes(value: Value) -> bool:
    """Whether this is a mask that is best combined and kept as `filled` gives it.

    AVX2 has no mask registers, and LLVM would pack a mask's lanes and unpack them for each use.
    """
    return value.kind == MASK and value.width > 1 and current().program.avx2


def filled(mask: Value) -> Value:
    """A mask as whole numbers of all ones or all zeros. The fence hides that from LLVM."""
    if mask.fill is not None:
        return mask.fill
    ones = emit(WHOLE, mask.width, f"sext {mask} to {type_name(WHOLE, mask.width)}")
    return intrinsic("arithmetic.fence", ones.view(REAL)).view(WHOLE)


def from_filled(fill: Value) -> Value:
    return Value(MASK, fill.width, (fill < 0).text, fill)


def mangled(kind: str, width: int) -> str:
    """How LLVM spells a type in the name of an intrinsic."""
    return ("" if width == 1 else f"v{width}") + {REAL: "f64", "ptr": "p0"}.get(kind, kind)


def intrinsic(name: str, *operands: Operand) -> Value:
    """An LLVM intrinsic whose arguments and result all have one type."""
    values = align(*operands)
    first = values[0]
    function = f"llvm.{name}.{mangled(first.kind, first.width)}"
    text = current().call(first.type, function, [(x.type, x.text) for x in values])
    return Value(first.kind, first.width, text)


def halves(value: Value) -> tuple[Value, Value]:
    half = value.width // 2

    def part(first: int) -> Value:
        numbers = ", ".join(f"i32 {first + x}" for x in range(half))
        return emit(value.kind, half, f"shufflevector {value}, {value}, <{half} x i32> <{numbers}>")

    return part(0), part(half)


def lane_numbers(width: int) -> Value:
    """0, 1, 2 and so on across the lanes."""
    numbers = ", ".join(f"i64 {lane}" for lane in range(width))
    return Value(WHOLE, width, f"<{numbers}>" if width > 1 else "0")
