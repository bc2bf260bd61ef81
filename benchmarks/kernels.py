"""Reading a compiled program as a tree of loops and branches, each with its kernels."""

import dataclasses
import math
import re

# These launch nothing.
_FREE = frozenset(
    """parameter constant get-tuple-element tuple bitcast opt-barrier copy-done slice-done
    async-done after-all add-dependency""".split()  # noqa: SIM905
)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?\S+ = (.*?[\]})]) ([a-z][a-z0-9-]*)\(")


@dataclasses.dataclass
class Block:
    """One trip of a loop with its test, a branch, or the program, less the blocks inside it.

    The host waits for the test of a loop unless its `trips` are known, and for that of a branch.
    `name` is that of a loop of a round. An update in place counts as `written` in full.
    """

    name: str = ""
    trips: int | None = None
    kernels: int = 0
    written: int = 0
    library_calls: int = 0
    inner: list["Block"] = dataclasses.field(default_factory=list)

    def walk(self):
        yield self
        for block in self.inner:
            yield from block.walk()

    def total(self, field):
        """Over one trip, with all the trips of the counted loops inside."""
        return getattr(self, field) + sum((v.trips or 1) * v.total(field) for v in self.inner)

    @property
    def inner_tests(self):
        return sum(block.trips is None for block in self.walk()) - (self.trips is None)


def _bytes(shape):
    return sum(
        math.prod(map(int, filter(None, sizes.split(",")))) * max(int(bits or 8) // 8, 1)
        for bits, sizes in re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", shape)
    )


def read(text):
    """From the text of the optimised HLO."""
    found = re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", text, re.M)
    bodies = {name: body.splitlines() for name, body in found}

    def filled(block, names):
        lines = [line for name in names for line in bodies[name]]
        for line in lines:
            shape, operation = _INSTRUCTION.match(line).groups()
            if operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                name = re.search(r'op_name="[^"]*/([a-z]+_\d+)/while"', line)
                loop = Block(name[1] if name else "", trips and int(trips[1]))
                block.inner.append(filled(loop, re.findall(r"(?:condition|body)=%([\w.-]+)", line)))
            elif operation == "conditional":
                listed = re.search(r"branch_computations=\{.*?\}|true_computation=\S+ \S+", line)
                branches = [filled(Block(), [v]) for v in re.findall(r"%([\w.-]+)", listed[0])]
                block.inner.append(max(branches, key=lambda branch: branch.total("kernels")))
            elif operation == "call":
                lines += bodies[re.search(r"to_apply=%([\w.-]+)", line)[1]]
            elif operation not in _FREE:
                block.kernels += 1
                block.written += _bytes(shape)
                block.library_calls += operation == "custom-call"
        return block

    return filled(Block(trips=1), re.findall(r"^ENTRY %(\S+)", text, re.M))
