"""Counts the kernel launches of a program that was compiled for a GPU."""

import functools
import re

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([a-z][a-z-]*)\(")
# These only name memory or wait, and start no work on the device.
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier", "add-dependency")


def count_launches(program: str) -> int:
    """From the optimised HLO's text. A loop of unknown length counts once, and a conditional as its dearest branch."""
    found = _COMPUTATION.findall(program)
    bodies = {name: body for _, name, body in found}

    def called(line: str, *attributes: str) -> list[int]:
        lists = re.findall(rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*\}}|%?[\w.-]+)", line)
        return [in_computation(name) for names in lists for name in re.findall(r"[\w.-]+", names)]

    def in_line(line: str) -> int:
        operation = match[1] if (match := _OPERATION.search(line)) else "tuple"
        if operation == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            return int(trips[1]) * sum(called(line, "body")) if trips else sum(called(line, "body", "condition"))
        if operation == "conditional":
            return max(called(line, "branch_computations", "true_computation", "false_computation"))
        if operation == "call":
            return sum(called(line, "to_apply"))
        return int(operation not in _FREE and not operation.endswith("-done"))

    @functools.cache
    def in_computation(name: str) -> int:
        return sum(map(in_line, bodies[name].splitlines()))

    return in_computation(next(name for is_entry, name, _ in found if is_entry))
