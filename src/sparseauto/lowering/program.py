"""A whole schedule as C: each stage is lowered to loops, optimised and printed."""

from __future__ import annotations

from dataclasses import replace

from sparseauto.codegen.prelude import prelude_for
from sparseauto.codegen.printer import Printer, comment, declaration
from sparseauto.ir.partition import partition_of
from sparseauto.ir.printing import nest_text
from sparseauto.ir.slices import sliceable
from sparseauto.ir.tree import Assign, Forall, Step, Stmt, last_leaf, map_leaves, nest, stages, target_of
from sparseauto.ir.value_rules import loads
from sparseauto.loops.context import PassContext
from sparseauto.loops.expressions import ZERO, Pointer, Variable, factors_of, known, times
from sparseauto.loops.instructions import Allocate, Block, Instruction, rewritten, used_in
from sparseauto.loops.optimising import optimised
from sparseauto.lowering.builder import StageInputs
from sparseauto.lowering.kernel import Buffer, Extent, Kernel, Slot, Specialisation, Stage
from sparseauto.lowering.routines import fill_and_merge, needs_filling, routines_of
from sparseauto.notation.nodes import Access

STACK_BYTES = 16 * 1024  # a larger temporary goes to the thread's scratch memory


def lower_program(root: Stmt, spec: Specialisation, title: str = "") -> Kernel:
    """Return the C for a tree that `tracked` has rewritten. `title` goes in a comment at the top."""
    printer, searches = Printer(spec.dtype), False
    described, parts = [], []
    for number, (stmt, source) in enumerate(stages_with_copies(root, spec)):
        inputs = StageInputs(spec)
        stage, text = _stage(inputs, printer, stmt, f"stage{number}")
        described.append(replace(stage, copies=source))
        parts.append(text)
        searches |= inputs.searches

    context = PassContext(spec.dtype, spec.vector_bytes, spec.registers)
    algebras = sorted({stage.fill.removeprefix("fill_") for stage in described})
    helpers = (each for algebra in algebras for each in fill_and_merge(algebra, context))
    parts.append("\n\n".join(printer.routine(r._replace(body=optimised(r.body, context))) for r in helpers))
    prelude = prelude_for(parts, printer.calls, spec.dtype)
    return Kernel(
        comment(f"{title}\n\n{nest_text(root)}".strip()),
        tuple(prelude),
        tuple(parts),
        tuple(described),
        searches,
    )


def stages_with_copies(root: Stmt, spec: Specialisation) -> list[tuple[Stmt, Access | None]]:
    """Return the stages of `root`, after those that copy a dense operand, packed or in another order."""
    loaded = {access.name for access in loads(root)}
    given = {name: format for name, format in spec.given if name in loaded}
    copies: dict[str, tuple[Stmt, Access | None]] = {}

    def copied(access: Access) -> Access:
        if access.name not in given or (
            access.format == given[access.name] and access.name not in spec.packed
        ):
            return access
        copy = replace(access, name=f"{access.name} packed {access.format.order}")
        source = replace(access, format=given[access.name])
        innermost = Forall(copy.stored[-1], Assign(copy, (source,)), Step.VECTOR, 4)
        copies.setdefault(copy.name, (nest(copy.stored[:-1], innermost), source))
        return copy

    root = map_leaves(root, lambda leaf: leaf.reading(copied))
    return [*copies.values(), *((stage, None) for stage in stages(root))]


def _stage(inputs: StageInputs, printer: Printer, stmt: Stmt, name: str) -> tuple[Stage, str]:
    routines = [
        routine._replace(body=_with_scratch(optimised(routine.body, context), inputs))
        for routine, context in routines_of(inputs, stmt, name)
    ]
    used = [used_in(r.body + r.cleanup) | (r.result.names if r.result else set()) for r in routines]
    slots = {key: pair for key, pair in inputs.slots.items() if any(key in names for names in used)}
    fields = [
        f"int64_t {key}" if isinstance(slot, Buffer) else declaration(each)
        for key, (slot, each) in slots.items()
    ]
    structure = f"struct {name}_arguments"
    listed = "".join(f"  {field};\n" for field in fields or ["int64_t none"])
    texts = [
        f"{comment(nest_text(stmt))}\nstruct __attribute__((may_alias)) {name}_arguments {{\n{listed}}};"
    ]
    for routine, names in zip(routines, used, strict=True):
        opening = [_fetching(*pair) for key, pair in slots.items() if key in names]
        parameters = (Pointer("arg", structure, (ZERO,), is_constant=True), *routine.parameters)
        texts.append(printer.routine(routine._replace(parameters=parameters), opening))
    algebra = last_leaf(stmt).algebra
    stage = Stage(
        name=name,
        target=target_of(stmt),
        slots=tuple(slot for slot, _ in slots.values()),
        sharing=partition_of(stmt),
        clears=needs_filling(stmt),
        fill=f"fill_{algebra}",
        merge=f"merge_{algebra}",
        is_sliced=sliceable(stmt) in inputs.spec.sliced,
    )
    return stage, "\n\n".join(texts)


def _fetching(slot: Slot, each: Variable | Pointer) -> str:
    if isinstance(slot, Buffer):
        return f"{declaration(each)} = (void *)(scratch + arg->{each.name});"
    return f"{'const ' * isinstance(each, Variable)}{declaration(each)} = arg->{each.name};"


def _with_scratch(block: Block, inputs: StageInputs) -> Block:
    """Move the temporaries that are large, or whose size is not compiled in, from the stack to scratch."""
    sizes: dict[str, Buffer] = {}

    def rule(each: Instruction) -> Block | None:
        if not isinstance(each, Allocate) or each.array.element != "real":
            return None
        array, size, indices = each.array, inputs.spec.dtype.itemsize, []
        for factor in factors_of(times(array.shape[0], array.strides[0])):
            if isinstance(factor, Variable) and isinstance(slot := inputs.slots[factor.name][0], Extent):
                indices.append(slot.index)
            else:
                size *= known(factor) or 0
        if not indices and size <= STACK_BYTES:
            return None
        # The strips of a loop each have their own copy of the declaration, and take turns in one buffer.
        size = max(size, sizes[array.name].size) if array.name in sizes else size
        sizes[array.name] = Buffer(array.name, size, tuple(indices))
        inputs.slots[array.name] = sizes[array.name], array
        return ()

    return rewritten(block, rule)
