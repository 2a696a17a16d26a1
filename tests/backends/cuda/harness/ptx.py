"""Translates a kernel's PTX to the C function ``step`` of ``executor.h``, a line an instruction.

Only what our kernels compile to is known. Any other instruction is an error, and never a guess.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

C_TYPES = {"f32": "float", "f64": "double", "s32": "int32_t", "s64": "int64_t"}
C_TYPES |= dict.fromkeys(["u32", "b32", "pred"], "uint32_t")
C_TYPES |= dict.fromkeys(["u64", "b64"], "uint64_t")

COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

# Instructions whose operands and result share one type. A pattern for the opcode, and its C.
# `{f}` completes the name of a function of <math.h>.
ARITHMETIC = {
    r"mov\.\w+|cvta\.to\.global\.u64": "{0}",
    r"add(\.rn)?\.\w+": "{0} + {1}",
    r"sub(\.rn)?\.\w+": "{0} - {1}",
    r"mul(\.rn|\.lo)?\.\w+": "{0} * {1}",
    r"div(\.rn)?\.\w+": "{0} / {1}",
    r"rem\.[su]\d+": "{0} % {1}",
    r"mad\.lo\.\w+": "{0} * {1} + {2}",
    r"and\.\w+": "{0} & {1}",
    r"or\.\w+": "{0} | {1}",
    r"xor\.\w+": "{0} ^ {1}",
    r"not\.pred": "!{0}",
    r"not\.b\d+": "~{0}",
    r"neg\.\w+": "-{0}",
    r"min\.[su]\d+": "{0} < {1} ? {0} : {1}",
    r"max\.[su]\d+": "{0} > {1} ? {0} : {1}",
    r"abs\.f\d+": "fabs{f}({0})",
    r"sqrt\.(rn|approx\.ftz)\.f\d+": "sqrt{f}({0})",
    r"fma\.rn\.f\d+": "fma{f}({0}, {1}, {2})",
    r"fma\.rm\.f32": "round_down((double){0} * {1} + {2})",
    r"add\.rz\.f32": "round_to_zero((double){0} + {1})",
    r"ex2\.approx\.ftz\.f32": "{0} < -126 ? 0 : exp2f({0})",
    r"rcp\.(approx\.ftz|rn)\.f\d+": "1 / {0}",
    r"cvt\.sat\.f32\.f32": "fminf(fmaxf({0}, 0), 1)",
    r"cvt\.rni\.(f\d+)\.\1": "rint{f}({0})",
    r"cvt\.rzi\.(f\d+)\.\1": "trunc{f}({0})",
}


@dataclass(frozen=True)
class Instruction:
    opcode: str  # Or a label, which ends in a colon.
    operands: list[str]
    guard: str  # A predicate, perhaps after "!", or nothing.

    @property
    def parts(self):
        return self.opcode.split(".")


def parse(ptx):
    text = re.sub(r"//.*|\.loc\s.*", "", ptx)
    if ".func" in text:
        raise ValueError("the kernel calls a function that was not inlined")
    body = text[text.index("{", text.index(".entry")) : text.rindex("}")]
    instructions = []
    for statement in re.sub(r"(\$\w+:)", r"\1;", body).split(";"):
        statement = " ".join(statement.lstrip("{} \t\n").split())
        if statement and not statement.startswith("."):
            guard, opcode, rest = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", statement).groups("")
            instructions.append(Instruction(opcode, re.findall(r"\{.*?\}|[^, ]+", rest), guard))
    return instructions


def _names(operand):
    return re.findall(r"%[\w.]+", operand)


def _kept_registers(instructions):
    """The registers that may be live at a barrier. The rest become fast local variables.

    A register is surely dead there if it is first written, and only ever used, in one stretch
    between labels and barriers.
    """
    stretches, kept, stretch = defaultdict(set), set(), 0
    for instruction in instructions:
        stretch += instruction.opcode.endswith(":") or instruction.parts[0] == "bar"
        written = 0 if instruction.guard or instruction.parts[0] == "st" else 1
        read = _names(" ".join([instruction.guard, *instruction.operands[written:]]))
        kept.update(name for name in read if name not in stretches)
        for name in _names(" ".join([instruction.guard, *instruction.operands])):
            stretches[name].add(stretch)
    kept.update(name for name, seen in stretches.items() if len(seen) > 1)
    registers = {name for name in stretches if "." not in name}
    return sorted(registers & kept), sorted(registers - kept)


class Translator:
    def __init__(self, ptx):
        self.instructions = parse(ptx)
        kept, self.locals = _kept_registers(self.instructions)
        self.kept_count = len(kept)
        self.registers = {name: f"thread->kept[{i}]" for i, name in enumerate(kept)}
        self.registers |= {name: name[1:] for name in self.locals}
        self.barriers = 0

        self.addresses, self.shared_bytes = {}, 0
        for name, size in re.findall(r"\.shared \.align \d+ \.b8 (\S+)\[(\d+)\]", ptx):
            self.addresses[name] = str(self.shared_bytes)
            self.shared_bytes += -(-int(size) // 16) * 16
        self.tables = re.findall(r"\.global \.align \d+ \.b8 (\S+)\[(\d+)\] = (\{.*?\})", ptx)
        self.addresses |= {name: f"(uint64_t){name}" for name, _, _ in self.tables}

    def source(self):
        body = [self._statement(instruction) for instruction in self.instructions]
        return "\n".join(
            [
                f"#define SHARED_BYTES {self.shared_bytes}",
                f"#define KEPT_REGISTERS {self.kept_count + 1}",
                '#include "executor.h"',
                *(f"static uint8_t {n}[{size}] = {data};" for n, size, data in self.tables),
                "static int step(Thread *restrict thread) {",
                *(f"Register {name[1:]};" for name in self.locals),
                "switch (thread->resume) { case 0:;",
                *body,
                "} return FINISHED; }",
            ]
        )

    def _value(self, operand, kind):
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
            array = "thread->tid" if special[1] == "tid" else special[1]
            return f"{array}[{'xyz'.index(special[2])}]"
        if operand in self.registers:
            return f"{self.registers[operand]}.{kind}"
        if operand in self.addresses:
            return self.addresses[operand]
        if operand[:2] in ("0f", "0d"):
            return f"(Register){{.u{4 * len(operand[2:])} = 0x{operand[2:]}}}.{kind}"
        return f"(({C_TYPES[kind]}){int(operand.rstrip('U'), 0)}ULL)"

    def _statement(self, instruction):
        if instruction.opcode.endswith(":"):
            return f"{instruction.opcode[1:]};"
        translate_one = getattr(self, f"_op_{instruction.parts[0]}", None)
        code = translate_one and translate_one(instruction.parts, *instruction.operands)
        code = code or self._arithmetic(instruction)
        if not instruction.guard:
            return f"{{ {code} }}"
        negation, _, name = instruction.guard.partition("%")
        return f"if ({negation}{self._value('%' + name, 'pred')}) {{ {code} }}"

    def _arithmetic(self, instruction):
        kind = instruction.parts[-1]
        for pattern, template in ARITHMETIC.items():
            if re.fullmatch(pattern, instruction.opcode):
                target, *sources = (self._value(x, kind) for x in instruction.operands)
                return f"{target} = {template.format(*sources, f='f' * (kind == 'f32'))};"
        raise ValueError(f"unknown instruction {instruction.opcode}")

    # Each of these returns C for the forms of its opcode that it knows, and None for the rest.

    def _op_ret(self, parts):
        return "return FINISHED;"

    def _op_bra(self, parts, label):
        return f"goto {label[1:]};"

    def _op_bar(self, parts, number):
        if parts == ["bar", "sync"] and number == "0":
            self.barriers += 1
            return f"return {self.barriers}; case {self.barriers}:;"

    def _op_mov(self, parts, target, source):
        if target.startswith("{"):
            low, high = (self._value(name, "u32") for name in _names(target))
            whole = self._value(source, "u64")
            return f"{low} = {whole}; {high} = {whole} >> 32;"
        if source.startswith("{"):
            low, high = (self._value(name, "u32") for name in _names(source))
            return f"{self._value(target, 'u64')} = {low} | (uint64_t){high} << 32;"

    def _op_cvt(self, parts, target, source):
        *modes, to, of = parts[1:]
        target, source = self._value(target, to), self._value(source, of)
        if modes in ([], ["rn"]):
            return f"{target} = {source};"
        if modes == ["rzi"] and to.startswith("s"):
            return f"{target} = saturate({source}, INT{to[1:]}_MAX);"

    def _op_mul(self, parts, target, left, right):
        if parts[1] == "wide":
            narrow, wide = parts[2], parts[2][0] + "64"
            product = f"({C_TYPES[wide]}){self._value(left, narrow)} * {self._value(right, narrow)}"
            return f"{self._value(target, wide)} = {product};"

    def _op_shl(self, parts, target, source, count):
        kind, count = parts[1], self._value(count, "u32")
        shifted = f"{self._value(source, kind)} << {count}"
        return f"{self._value(target, kind)} = {count} < {kind[1:]} ? {shifted} : 0;"

    def _op_shr(self, parts, target, source, count):
        kind, count = parts[1], self._value(count, "u32")
        source, bits = self._value(source, kind), int(kind[1:])
        shifted = f"{count} < {bits} ? {source} >> {count} : {source} >> {bits - 1} >> 1"
        return f"{self._value(target, kind)} = {shifted};"

    def _op_selp(self, parts, target, first, second, condition):
        target, first, second = (self._value(x, parts[1]) for x in (target, first, second))
        return f"{target} = {self._value(condition, 'pred')} ? {first} : {second};"

    def _op_setp(self, parts, target, left, right):
        _, comparison, kind = parts
        left, right = self._value(left, kind), self._value(right, kind)
        test = f"{left} {COMPARISONS[comparison.removesuffix('u')]} {right}"
        if kind.startswith("f"):
            test = f"isunordered({left}, {right}) ? {int(comparison.endswith('u'))} : {test}"
        return f"{self._value(target, 'pred')} = {test};"

    def _access(self, parts, place, count):
        """C that checks an address, and points ``memory`` at it."""
        base, _, offset = place.strip("[]").partition("+")
        c_type = C_TYPES[parts[-1]]
        if parts[1] == "param":
            return f"const {c_type} *memory = (void *)&parameters[{base.rsplit('_', 1)[1]}];"
        width = "u32" if re.fullmatch(r"%r\d+", base) else "u64"
        address = f"uint64_t at = {self._value(base, width)} + {offset or 0};"
        size = f"{count} * sizeof({c_type})"
        if parts[1] == "shared":
            check = f"if (!in_shared(at, {size})) return BAD_SHARED;"
            return f"{address} {check} {c_type} *memory = (void *)(shared + at);"
        # Only the constant tables of CUDA's maths library are read with `nc`.
        check = "" if "nc" in parts else f"if (!in_an_argument(at, {size})) return BAD_GLOBAL;"
        return f"{address} {check} {c_type} *memory = (void *)at;"

    def _op_ld(self, parts, targets, place):
        kind, names = parts[-1], _names(targets)
        # An integer may be loaded into a wider register, which extends it.
        field = kind if kind.startswith("f") else kind[0] + "64"
        loads = (f"{self._value(name, field)} = memory[{i}];" for i, name in enumerate(names))
        return " ".join([self._access(parts, place, len(names)), *loads])

    def _op_st(self, parts, place, sources):
        values = [self._value(x, parts[-1]) for x in re.findall(r"[^{}, ]+", sources)]
        stores = (f"memory[{i}] = {value};" for i, value in enumerate(values))
        return " ".join([self._access(parts, place, len(values)), *stores])


def translate(ptx):
    return Translator(ptx).source()
