"""What one program of a compiled Triton kernel executes, found without a GPU.

Branches and addresses depend on integers alone. So only the instructions that lead to those are
evaluated, for all threads at once, and the others are merely counted.
"""

import operator
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

WARP, SECTOR = 32, 32
_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_ARITHMETIC: dict[str, Any] = {
    "mov": lambda a: a,
    "cvt": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "abs": np.abs,
    "mul": operator.mul,
    "mad": lambda a, b, c: a * b + c,
    "div": lambda a, b: (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "min": np.minimum,
    "max": np.maximum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "bfe": lambda a, start, length: a >> start & (1 << length) - 1,
    "selp": lambda a, b, flag: np.where(flag, a, b),
}


class Instruction(NamedTuple):
    guard: str | None
    name: list[str]
    """Split at its dots."""
    operands: list[str]


class Work(NamedTuple):
    instructions: int
    """Of all threads, without moves and reads of parameters, which the assembler mostly removes."""
    fetched: int
    """The bytes of the sectors that each warp's loads and stores touch, with no cache."""
    touched: np.ndarray
    """The numbers of those sectors."""


@cache
def _parse(ptx: str) -> tuple[list[Instruction], dict[str, int], set[str]]:
    """The instructions, the places of the labels, and the registers that must be evaluated."""
    code, labels = [], {}
    body = re.sub(r"//.*|^\s*\.(loc|reg|pragma)\b.*", "", ptx.split(".entry")[1], flags=re.M)
    body = body[body.index("{") : body.index("$L__func_end")]
    for match in re.finditer(r"(\$\w+):|(?:@(!?%\w+)\s+)?([a-z][\w.:]*)([^;]*);", body):
        if match[1]:
            labels[match[1]] = len(code)
        else:
            operands = [x.strip() for x in re.findall(r"(?:\{.*?\}|[^,])+", match[4])]
            code.append(Instruction(match[2], match[3].split("."), operands))
    sources: dict[str, list[str]] = {}
    pending = []
    for guard, name, operands in code:
        if name[0] == "bra" or "global" in name:
            pending += [guard or "", *(x for x in operands if x[0] == "[")]
        elif operands and "shared" not in name[-2:][0]:
            sources.setdefault(operands[0], []).extend([guard or "", *operands[1:]])
    needed: set[str] = set()
    while pending:
        for register in set(re.findall(r"%\w+", pending.pop())) - needed:
            needed.add(register)
            pending += sources.get(register, [])
    return code, labels, needed


def _as_type(x: np.ndarray, kind: str) -> np.ndarray:
    """Values are kept in 64 bits. This wraps them as a register of that type would."""
    if kind == "pred":
        return x & 1
    return x.astype(f"{'i' if kind[0] == 's' else 'u'}{int(kind[1:]) // 8}").astype(np.int64)


def _evaluate(name: list[str], values: list[np.ndarray]) -> np.ndarray:
    op, kind = name[0], name[-1]
    if kind[0] == "f":  # Only a choice between two values depends on such a number.
        return np.zeros_like(values[0])
    wide = [*map(_as_type, values, [kind, kind, "s64"])]
    if op == "setp":
        signed = [x.view(np.uint64) if kind == "u64" else x for x in wide]
        return _COMPARISONS[name[1]](*signed).astype(np.int64)
    if name[1] == "hi":
        return _as_type(wide[0] * wide[1] >> 32, kind)
    result = _ARITHMETIC[op](*wide)
    if op == "bfe" and kind[0] == "s":
        result -= 2 * (result & 1 << wide[2] - 1)
    return result if name[1] == "wide" else _as_type(result, name[-2] if op == "cvt" else kind)


def trace(ptx: str, parameters: Sequence[int], program: int, threads: int) -> Work:
    """`parameters` are the kernel's addresses and integers, with anything for its floats."""
    (code, labels, needed), thread = _parse(ptx), np.arange(threads)
    registers = {"%tid.x": thread, "%ctaid.x": np.full(threads, program)}

    def read(text: str) -> np.ndarray:
        if text[0] == "[":
            return sum(read(x.strip()) for x in text[1:-1].split("+"))
        if text[0] == "!":
            return 1 - read(text[1:])
        if text[0] == "%":
            return registers.get(text, 0 * thread)
        if "_param_" in text:
            return np.full(threads, parameters[int(text.rpartition("_")[2])])
        return np.full(threads, 0 if text[:2] in ("0f", "0d") else int(text.rstrip("U"), 0))

    places, issued, touched = np.zeros(threads, int), 0, [thread[:0]]
    while (place := places.min()) < len(code):  # Threads that branch ahead wait for the others.
        (guard, name, operands), active = code[place], places == place
        places += active
        if name[0] != "mov" and "param" not in name:
            issued += WARP * int(active.reshape(-1, WARP).any(1).sum())
        active = active & (read(guard) != 0) if guard else active
        if name[0] in ("bra", "ret"):
            places[active] = labels[operands[0]] if operands else len(code)
        elif "global" in name:
            sectors = read(operands[name[0] == "ld"]) // SECTOR
            touched.append(np.unique((sectors * WARP + thread // WARP)[active]) // WARP)
        elif operands and operands[0] in needed and "shared" not in name[-2:][0]:
            values = [read(x) for x in operands[1:]]
            result = values[0] if "param" in name else _evaluate(name, values)
            registers[operands[0]] = np.where(active, result, read(operands[0]))
    return Work(issued, SECTOR * sum(map(len, touched)), np.unique(np.concatenate(touched)))
