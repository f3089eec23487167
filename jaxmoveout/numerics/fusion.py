"""Keeps XLA's CPU compiler from computing one value many times.

It fuses a cheap operation into every consumer, and through broadcasts, so a ray's scalar can be
recomputed for each entry of a tensor, sines and all. Barriers around such values make the kernels
several times faster. They change no result, and other devices go without.
"""

from math import prod

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.extend.mlir.passmanager import PassManager

# How many operations may be recomputed. Speed hardly changes between half and twice these.
MAX_SHARED_WORK = 40  # for each of several consumers
MAX_BROADCAST_WORK = 3  # for each entry of a larger array
MAX_FUSED_WORK = 4 * MAX_SHARED_WORK  # a loop with several sums inside it is not vectorized
MIN_ENTRIES = 16  # a smaller array does not run over the rays
_VIEWS = {"reshape", "broadcast_in_dim", "transpose", "slice", "dynamic_slice"}
_JOINS = {"concatenate", "pad"}
# XLA writes the results of these to memory anyway.
_STORED = {
    "constant", "optimization_barrier", "while", "case", "if", "custom_call", "dot_general",
    "dynamic_update_slice", "scatter", "sort",
}  # fmt: skip
_COSTLY = {"sine", "cosine", "tan", "reduce", "gather"}


def add_barriers(module: ir.Module) -> None:
    """Inline a StableHLO module's functions, and add barriers after values worth storing."""
    with module.context, ir.Location.unknown():
        PassManager.parse("builtin.module(inline,cse,symbol-dce)").run(module.operation)
        for function in module.body.operations:
            _visit(function.operation)


def _visit(parent: ir.Operation) -> None:
    """Add barriers to the code nested in an operation, wherever fusion would repeat much work.

    A value's work is the count of operations that would be fused into it. It gets a barrier if it
    would be recomputed too often, if it joins or pads arrays, or if its work exceeds
    `MAX_FUSED_WORK`. Arrays of fewer than `MIN_ENTRIES` entries get none.
    """
    for region in parent.regions:
        for block in region.blocks:
            work: dict[ir.Value, int] = {}  # the operations that would be fused into each value
            for view in list(block.operations):
                operation = view.operation
                _visit(operation)
                name = _name(operation)
                if name in _STORED or len(operation.results) != 1:
                    continue
                value = operation.result
                total = sum(work.get(operand, 0) for operand in operation.operands)
                total += 0 if name in _VIEWS else MAX_SHARED_WORK + 1 if name in _COSTLY else 1
                repeated = name not in _VIEWS and _is_repeated(value, total)
                wanted = repeated or name in _JOINS or total > MAX_FUSED_WORK
                if wanted and _size(value) >= MIN_ENTRIES:
                    _add_barrier_after(operation)
                else:
                    work[value] = total


def _is_repeated(value: ir.Value, work: int) -> bool:
    """Whether fusion would recompute a value too often, given the ``work`` (operations) in it.

    The limit is `MAX_BROADCAST_WORK` if the value is broadcast or joined into a larger array, and
    otherwise `MAX_SHARED_WORK` if several operations read it.
    """
    consumers = _consumers(value)
    broadcast = any(name in _JOINS or size > _size(value) for name, size in consumers)
    return work > MAX_BROADCAST_WORK if broadcast else work > MAX_SHARED_WORK and len(consumers) > 1


def _consumers(value: ir.Value) -> list[tuple[str, int]]:
    """The name of each operation that reads the value, with the number of entries that it reads.
    Reshapes, broadcasts, transposes and slices are followed through to their own readers.
    """
    found = []
    for operation in {use.owner.operation for use in value.uses}:
        if _name(operation) in _VIEWS:
            found += _consumers(operation.result)
        else:
            found.append((_name(operation), _size(value)))
    return found


def _add_barrier_after(operation: ir.Operation) -> None:
    """Make all consumers read an operation's result through a barrier, so that it is stored."""
    value = operation.result
    with ir.InsertionPoint(operation):
        barrier = stablehlo.OptimizationBarrierOp([value]).operation
    barrier.move_after(operation)
    value.replace_all_uses_except(barrier.result, barrier)


def _name(operation: ir.Operation) -> str:
    return operation.name.removeprefix("stablehlo.").removeprefix("chlo.")


def _size(value: ir.Value) -> int:
    return prod(getattr(value.type, "shape", ()))
