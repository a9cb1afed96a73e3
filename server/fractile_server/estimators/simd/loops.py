"""An update cut into several short loops over the same run of cells.

In one loop the update is a few hundred instructions that mostly wait for one another, and a CPU cannot look
far enough ahead to overlap two rounds of it. Short loops do overlap, and keep their constants in registers.
With AVX-512 one loop is faster: a round has twice the cells, and there are twice the registers.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from fractile_server.estimators.simd.cpu import LANES

RUN = 64
"""The most cells that one call takes."""

WORD = ir.IntType(64)


class Passes(ir.IRBuilder):  # type: ignore[misc]
    """A builder whose instructions go into the latest of its loops, each of `groups` rounds.

    The builders of one function share `constants`, which starts empty.
    """

    index: Any
    """The counter of the latest loop."""

    def __init__(self, block: Any, groups: Any, constants: dict[str, Any]) -> None:
        super().__init__(block)
        self._groups = groups
        self._cold = False
        self._constants = constants
        self._slots: dict[Any, Any] = {}
        self._fetched: dict[object, Any] = {}
        self._ends: list[tuple[Any, Any, Any]] = []
        self._open()

    def next_pass(self, always: bool = False) -> None:
        if always or LANES < 8:
            self._close()
            self._open()

    def finish(self, add: Callable[[Any, Any, int, int], None]) -> None:
        """`add(builder, counter, number, loops)` may end each round of each loop with more instructions."""
        self._close()
        for number, (block, index, latch) in enumerate(self._ends):
            builder = ir.IRBuilder(block)
            add(builder, index, number, len(self._ends))
            builder.branch(latch)

    def once(self, key: object, emit: Callable[[], Any]) -> Any:
        """`emit()`, or what it gave earlier in this loop."""
        if key not in self._fetched:
            self._fetched[key] = emit()
        return self._fetched[key]

    @contextmanager
    def cold_path(self) -> Iterator[None]:
        """A context for instructions that seldom run.

        They load their inputs again, in a way that the optimiser cannot merge with earlier loads. Otherwise
        the usual path would have to keep those inputs in registers.
        """
        before = self._fetched, self._cold
        self._fetched, self._cold = {}, True
        yield
        self._fetched, self._cold = before

    def load(self, ptr: Any, name: str = "", align: int | None = None) -> Any:
        if self._cold:
            ptr = self.asm(ir.FunctionType(ptr.type, [ptr.type]), "", "=r,0", [ptr], side_effect=True)
        return super().load(ptr, name, align)

    def constant(self, value: Any) -> Any:
        """A vector constant, hidden from the compiler so that it stays in a register or on the stack. The
        compiler would build it again in each round, from a scalar at a 64-bit address."""
        key = str(value)
        if key not in self._constants:
            with self.goto_entry_block():
                slot = self.alloca(value.type)
                self.store(value, slot)
                unknown = ir.FunctionType(ir.VoidType(), [slot.type])  # empty, but it might write the slot
                self.asm(unknown, "", "r,~{memory}", [slot], side_effect=True)
                self._constants[key] = super().load(slot)
        return self._constants[key]

    def carry(self, code: Any, index: Any) -> Any:
        """Bring in a value that was computed in the loop with counter `index`, by way of the stack."""
        if code not in self._slots:
            other = ir.IRBuilder()
            other.position_at_start(self.function.entry_basic_block)
            self._slots[code] = other.alloca(code.type, RUN // LANES)
            other.position_after(code)
            other.store(code, other.gep(self._slots[code], [index]))
        return self.load(self.gep(self._slots[code], [self.index]))

    def _open(self) -> None:
        before, loop = self.block, self.append_basic_block("pass")
        self.branch(loop)
        self.position_at_end(loop)
        self.index = self.phi(WORD)
        self.index.add_incoming(WORD(0), before)
        self._fetched = {}

    def _close(self) -> None:
        latch, after = self.append_basic_block("latch"), self.append_basic_block("after")
        self._ends.append((self.block, self.index, latch))
        self.position_at_end(latch)
        following = self.add(self.index, WORD(1))
        self.index.add_incoming(following, latch)
        self.cbranch(self.icmp_signed("<", following, self._groups), self.index.parent, after)
        self.position_at_end(after)
