"""Figures of a compiled CUDA kernel: its inner loop's instructions, and its use of the hardware."""

import re
import struct
from dataclasses import dataclass
from typing import Any

# In a cubin, each of these marks a record of a function's symbol and one 32-bit figure.
_REGISTERS, _STACK_BYTES = b"\x04\x2f\x08\x00", b"\x04\x11\x08\x00"


def instructions_per_pair(ptx: str) -> float:
    """The PTX instructions of the tightest loop that evaluates a float32 kernel, for each value.

    Every value takes one exponential, so those count the values, however far the loop is unrolled.
    """
    text = re.sub(r"//.*|^\s*\..*", "", ptx, flags=re.MULTILINE)
    lines = [line.strip() for line in text.splitlines() if line.strip().endswith((";", ":"))]
    loops = []
    for end, line in enumerate(lines):
        if (jump := re.search(r"\bbra(?:\.uni)?\s+(\S+);", line)) and f"{jump[1]}:" in lines[:end]:
            loops.append((lines.index(f"{jump[1]}:"), end))
    start, end = min(
        (loop for loop in loops if any("ex2." in line for line in lines[slice(*loop)])),
        key=lambda loop: loop[1] - loop[0],
    )
    if any(start < inner < end for inner, _ in loops):
        raise ValueError("The loop holds another, whose instructions would be counted only once.")
    body = [line for line in lines[start : end + 1] if line.endswith(";")]
    return len(body) / sum("ex2." in line for line in body)


@dataclass(frozen=True)
class Resources:
    registers: int
    shared_bytes: int
    local_bytes: int  # This is the stack frame, which holds any spilled registers.


def _sections(cubin: bytes) -> dict[str, tuple[int, int]]:
    """The offset and the size of each section of a 64-bit ELF file."""
    (table,), (step, count, of_names) = (
        struct.unpack_from("<Q", cubin, 0x28),
        struct.unpack_from("<3H", cubin, 0x3A),
    )
    headers = [struct.unpack_from("<I20xQQ", cubin, table + at * step) for at in range(count)]
    names = cubin[headers[of_names][1] :]
    return {names[at:].partition(b"\0")[0].decode(): (start, size) for at, start, size in headers}


def resources(kernel: Any, architecture: tuple[int, int, str]) -> Resources:
    """Read from the cubin that Numba links and launches, which is not what `ptxas` alone makes."""
    cubin = bytes(kernel.library.get_cubin(architecture).code)
    sections = _sections(cubin)
    start, size = sections[".nv.info"]

    def figures(mark: bytes) -> list[int]:
        found = re.findall(re.escape(mark) + b".{4}(.{4})", cubin[start : start + size], re.DOTALL)
        return [int.from_bytes(each, "little") for each in found]

    shared = sections.get(f".nv.shared.{kernel.entry_name}", (0, 0))[1]
    return Resources(max(figures(_REGISTERS)), shared, max(figures(_STACK_BYTES)))
