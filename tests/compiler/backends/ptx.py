"""Runs the PTX that Triton compiles, on the CPU, by translating each instruction into C++.

Triton's interpreter runs a kernel's text. This runs what its compiler made of that text, with the
threads, barriers and shared memory. It knows only the instructions that the tests' kernels use.
"""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|"}
_ARITHMETIC = {op: f"{{0}} {sign} {{1}}" for op, sign in (_INFIX | {"xor": "^"}).items()} | {
    "mov": "{0}",
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "std::abs({0})",
    "mad": "{0} * {1} + {2}",
    "fma": "std::fma({0}, {1}, {2})",
    "sqrt": "std::sqrt({0})",
    "rsqrt": "1 / std::sqrt({0})",
    "rcp": "1 / {0}",
    "ex2": "std::exp2({0})",
    "lg2": "std::log2({0})",
    "copysign": "std::copysign({1}, {0})",
    "shl": "u64({0}) << {1}",
    "shr": "{0} >> {1}",
    "min": "{0} < {1} || {1} != {1} ? {0} : {1}",
    "max": "{0} > {1} || {1} != {1} ? {0} : {1}",
}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rni": "std::rint", "rzi": "std::trunc", "rmi": "std::floor", "rpi": "std::ceil"}


def run(kernel, programs, arguments):
    values = [x if isinstance(x, int) else x.data_ptr() for x in arguments]
    words = (ctypes.c_int64 * (len(values) + 2))(*values)  # Triton adds two unused pointers.
    _library(kernel.asm["ptx"]).launch(programs, 32 * kernel.metadata.num_warps, words)


@cache
def _library(ptx):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
        source.write_text(Path(__file__).with_suffix(".hpp").read_text() + _translated(ptx))
        flags = "-std=c++17", "-fwrapv", "-Wno-narrowing", "-fPIC", "-shared", "-w"
        subprocess.run(["g++", *flags, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def _translated(ptx):
    head, text = re.sub(r"//.*|\.(loc|pragma)\s.*", "", ptx).split(".entry")
    # Only rare branches of libdevice call functions, such as that for the sine of a huge number.
    text = re.sub(r"\{\s*\.(param|reg \.b32 temp).*?\}", "trap;", text, flags=re.DOTALL)
    text = re.split(r"\.file|\.func", text)[0]
    text = text[text.index("{") :].replace("$", "").replace("::cta", "")
    text = re.sub(r"%(n?ctaid|n?tid)\.x", r"\1_x", text).replace("%laneid", "tid_x & 31")
    lines = [
        "u64 _, tmp, " + ", ".join(f"{x} = 0" for x in sorted({*re.findall(r"%(\w+)", text)})) + ";"
    ]
    for kind, name, values in re.findall(r"\.global .* \.(b\d+) (\w+)\[\d+\] = (.*);", head):
        lines.append(f"static {kind} {name}_[256] = {values}; u64 {name} = u64({name}_);")
    for statement in text.replace("%", "").split(";"):
        labels, guard, name, operands = re.fullmatch(
            r"((?:[\s{}]|\w+:)*)(?:@(\S+)\s+)?([\w.]*)(.*)", statement, re.DOTALL
        ).groups()
        lines += [f"{label};" for label in re.findall(r"\w+:", labels)]
        if name and name != ".reg":
            operands = re.findall(r"\{.*?\}|\[.*?\]|[^,\s][^,]*", operands, re.DOTALL)
            lines.append(
                f"if ({guard or 1}) {{ {_instruction(*name.split('.'), args=operands)}; }}"
            )
    code = re.sub(r"\b0[fd]([0-9A-F]{8,16})\b", r"0x\1ull", "\n".join(lines))
    return f"static void kernel() {{ const u64 global_smem = 0;\n{code}\n}}"


def _instruction(op, *modes, args):
    if op in ("bra", "ret", "bar"):
        meeting = "warps[tid_x / 32], 32" if "warp" in modes else "whole_block, ntid_x"
        return {"bra": f"goto {args and args[0]}", "ret": "return", "bar": f"meet({meeting})"}[op]
    if op == "trap":
        return "__builtin_trap()"
    if op in ("ld", "st", "atom", "red", "ldmatrix"):
        return _access(op, modes, args)
    kind, (target, *sources) = modes[-1], args
    if op == "mov" and "{" in target:
        low, high = _members(target)
        return f"{low} = u32({sources[0]}), {high} = {sources[0]} >> 32"
    if op == "mov" and "{" in sources[0]:
        return "{} = u32({}) | u64({}) << 32".format(target, *_members(sources[0]))
    kind, value = _value(op, modes, kind, sources)
    return f"{target} = bits<{kind}>({value})"


def _value(op, modes, kind, sources):
    """Its type and its expression."""
    typed = a, b, *_ = [*(f"as<{kind}>({x})" for x in sources), None]
    if op == "setp":
        unordered = f"({a} != {a} || {b} != {b})"
        if modes[0] in ("nan", "num"):
            return "pred", "!" * (modes[0] == "num") + unordered
        relation = f"{a} {_RELATIONS[modes[0][:2]]} {b}"
        return "pred", f"{unordered} ? {int(modes[0].endswith('u'))} : {relation}"
    if op == "selp":
        return kind, f"{sources[2]} ? {a} : {b}"
    if op == "cvt":
        value = f"{_ROUNDINGS.get(modes[0], '')}({a})"
        return modes[-2], f"std::fmin(std::fmax({value}, 0), 1)" if "sat" in modes else value
    if op == "bfe":
        left = f"{kind}(u64({a}) << ({kind[1:]} - {sources[1]} - {sources[2]}))"
        return kind, f"{left} >> ({kind[1:]} - {sources[2]})"
    if op == "prmt":  # Each digit of the selector picks one of the eight bytes.
        both = f"(u64({b}) << 32 | {a})"
        picks = (
            f"({both} >> 8 * ({sources[2]} >> {4 * i} & 7) & 255) << {8 * i}" for i in range(4)
        )
        return kind, " | ".join(picks)
    if op == "shfl":
        lane = {"bfly": f"lane ^ {b}", "idx": f"{b} & 31"}[modes[1]]
        return kind, f"exchange({a}, [&](u64* all, u64 lane) {{ return all[{lane}]; }})"
    if op == "redux" and modes[1] == "max":
        largest = "s32 m = *all; for (int i = 32; i--;) m = std::max(m, s32(all[i])); return m;"
        return kind, f"exchange({a}, [](u64* all, u64) {{ {largest} }})"
    if "wide" in modes or "hi" in modes:
        wide = f"{kind[0]}{2 * int(kind[1:])}"
        product = f"{wide}({a}) * {b}" + (f" + as<{wide}>({sources[2]})" if op == "mad" else "")
        return (wide, product) if "wide" in modes else (kind, f"{product} >> {kind[1:]}")
    if "rm" in modes:  # Only `exp` rounds down, to a whole number.
        return kind, "std::floor(f64({}) * {} + {})".format(*typed)
    if kind == "pred":
        typed = [f"bool({x})" for x in sources]
    value = "!" + typed[0] if (op, kind) == ("not", "pred") else _ARITHMETIC[op].format(*typed)
    return kind, f"{a} != {a} || {b} != {b} ? NAN : {value}" if "NaN" in modes else value


def _access(op, modes, args):
    place = next(x for x in args if "[" in x).strip("[] \t")
    values = _members(args[op in ("st", "red")])
    if "param" in modes:
        return f"{values[0]} = parameters[{place.rpartition('_')[2]}]"
    if op == "ldmatrix":  # Each lane names a row of 16 bytes, and four lanes share out each row.
        assert "trans" not in modes
        word = "*(u32*)(shared + s32(all[8 * {} + lane / 4]) + lane % 4 * 4)"
        return "; ".join(
            [f"u64 row = {place}"]
            + [
                f"{x} = exchange(row, [](u64* all, u64 lane) {{ return {word.format(i)}; }})"
                for i, x in enumerate(values)
            ]
        )
    kind = modes[-1]
    start = f"{kind}* at = ({kind}*)({f'shared + s32({place})' if 'shared' in modes else place})"
    if op in ("atom", "red"):
        assert "add" in modes
        return f"{start}; *at += as<{kind}>({args[-1]})"
    pattern = "{x} = bits(at[{i}])" if op == "ld" else "at[{i}] = as<{kind}>({x})"
    return "; ".join([start, *(pattern.format(x=x, i=i, kind=kind) for i, x in enumerate(values))])


def _members(operand):
    return [x.strip() for x in operand.strip("{} \t").split(",")]
