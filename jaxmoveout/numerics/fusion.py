"""Keeps XLA's CPU compiler from computing one value many times.

It fuses a cheap operation into every consumer, and through broadcasts, so a ray's scalar can be
recomputed for each entry of a tensor, sines and all. Barriers around such values make the kernels
several times faster. They change no result, and other devices go without.
"""

from math import prod

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.extend.mlir.passmanager import PassManager

# How many operations may be repeated: for each of several consumers, and for each entry of a
# larger array. The kernels' speed hardly changes between half and twice these.
MOST_SHARED, MOST_SPREAD = 40, 3
MOST_FUSED = 4 * MOST_SHARED  # a loop with several sums inside it is not vectorized
SMALLEST = 16  # entries; a smaller array does not run over the rays
_VIEWS = {"reshape", "broadcast_in_dim", "transpose", "slice", "dynamic_slice"}
_JOINS = {"concatenate", "pad"}
_STORED = {
    "constant", "optimization_barrier", "while", "case", "if", "custom_call", "dot_general",
    "dynamic_update_slice", "scatter", "sort",
}  # fmt: skip
_DEAR = {"sine", "cosine", "tan", "reduce", "gather"}


def add_barriers(module: ir.Module) -> None:
    with module.context, ir.Location.unknown():
        PassManager.parse("builtin.module(inline,cse,symbol-dce)").run(module.operation)
        for function in module.body.operations:
            _visit(function.operation)


def _visit(parent: ir.Operation) -> None:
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
                total += 0 if name in _VIEWS else MOST_SHARED + 1 if name in _DEAR else 1
                repeated = name not in _VIEWS and _is_repeated(value, total)
                wanted = repeated or name in _JOINS or total > MOST_FUSED
                if wanted and _size(value) >= SMALLEST:
                    _keep(operation)
                else:
                    work[value] = total


def _is_repeated(value: ir.Value, work: int) -> bool:
    consumers = _consumers(value)
    spread = any(name in _JOINS or size > _size(value) for name, size in consumers)
    return work > MOST_SPREAD if spread else work > MOST_SHARED and len(consumers) > 1


def _consumers(value: ir.Value) -> list[tuple[str, int]]:
    """Each operation that reads the value, through any views, with the size that it reads."""
    found = []
    for operation in {use.owner.operation for use in value.uses}:
        if _name(operation) in _VIEWS:
            found += _consumers(operation.result)
        else:
            found.append((_name(operation), _size(value)))
    return found


def _keep(operation: ir.Operation) -> None:
    value = operation.result
    with ir.InsertionPoint(operation):
        barrier = stablehlo.OptimizationBarrierOp([value]).operation
    barrier.move_after(operation)
    value.replace_all_uses_except(barrier.result, barrier)


def _name(operation: ir.Operation) -> str:
    return operation.name.removeprefix("stablehlo.").removeprefix("chlo.")


def _size(value: ir.Value) -> int:
    return prod(getattr(value.type, "shape", ()))
