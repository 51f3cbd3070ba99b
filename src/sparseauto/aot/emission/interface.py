"""What a C program sees: the header, and the functions that it declares."""

from __future__ import annotations

import re
from collections.abc import Sequence

from sparseauto.aot.emission.terms import Terms
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.ir.iteration import keys, tail
from sparseauto.lowering.builder import Labels
from sparseauto.notation.nodes import Access, accesses
from sparseauto.notation.text import show

_HEADER = """\
/* {formula}
 *
 * Written by sparseauto. Compile the .c file with GCC or Clang, as in `cc -O2 -march=native -fopenmp`,
 * and link with -lm. Without OpenMP it runs on one thread. The functions keep no state.
 *
{layouts}
 *
 * Any sizes give the right result. The schedules were chosen for: {constraints}.
 */
#ifndef {upper}_H
#define {upper}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

enum {{ {upper}_OK, {upper}_NO_MEMORY, {upper}_INVALID }};

/* The extent of each index. */
typedef struct {{ int64_t {extents}; }} {name}_sizes;
{structures}
/* Overwrites the result, which must not overlap an operand. Index arrays are trusted. */
{run};

/* {upper}_INVALID unless all index arrays are in range, sorted and free of duplicates. */
{check};

/* The number of values in the result, or -1 if the arguments are invalid. */
{size};

/* The schedule that these arguments get, in bracket form, or NULL if they are invalid. */
{schedule};

#ifdef __cplusplus
}}
#endif
#endif
"""

_FUNCTIONS = """\
static int sa_enter(sa_call *call, int checks, {structure}) {{
{entering}
  return SA_OK;
}}

{size} {{
  sa_call call[1] = {{0}};
  return sa_enter(call, 0, {passed}) ? -1 : {elements};
}}

{check} {{
  sa_call call[1] = {{0}};
  return sa_enter(call, 1, {passed});
}}

{schedule} {{
  sa_call call[1] = {{0}};
  return sa_enter(call, 0, {passed}) ? 0 : sa_schedules[sa_select(call)];
}}

{run} {{
  sa_call call[1] = {{0}};
  if (sa_enter(call, 0, {passed}) || {elements} >= SA_TOO_LARGE) return SA_INVALID;
  if (!result && {elements}) return SA_INVALID;
{values}
  return sa_runners[sa_select(call)](call, result);
}}"""


def printable(text: str) -> str:
    """`text` made safe for a C comment or string."""
    return re.sub(r"""[^ A-Za-z0-9_()\[\]<>=!,;:.'^+*/-]|(?<=\*)/|(?<=/)\*""", " ", text)


class Interface:
    def __init__(self, question: SearchSpec, name: str, result: Access, real: str, index: str) -> None:
        self._question, self._terms = question, Terms(question)
        self._name, self._result, self._real, self._index = name, result, real, index
        self._operands = list(
            {access.name: access for access in accesses(question.expression.value)}.values()
        )
        self._sparse = [access for access in self._operands if access.is_sparse]
        self._names = Labels()

    def header(self) -> str:
        question, tensors = self._question, [self._result, *self._operands]
        return _HEADER.format(
            name=self._name,
            upper=self._name.upper(),
            formula=printable(show(question.expression)),
            layouts="\n".join(f" *   {printable(self._layout(access))}" for access in tensors),
            constraints=printable("; ".join(c.text for c in question.constraints)) or "any sizes",
            extents=", ".join(self._label(index, "index") for index in question.sizes.extents) or "unused",
            structures="".join(map(self._structure, self._sparse)),
            **self._prototypes({access.name: self._label(access.name) for access in tensors}),
        )

    def functions(self) -> str:
        """They call `sa_select`, `sa_runners` and `sa_schedules`."""
        terms, result = self._terms, self._result
        names = {name: f"operand{number}" for name, number in terms.operands.items()}
        entries = (
            terms.positions(result.pattern_source.name, len(keys(result))) if result.pattern_source else "1"
        )
        values = []
        for access in self._operands:
            number = terms.operands[access.name]
            array = names[access.name] + "->values" * access.is_sparse
            count = terms.product("1", access.indices)
            count = terms.positions(access.name, len(access.indices)) if access.is_sparse else count
            values.append(f"  if (!(call->values[{number}] = {array}) && {count}) return SA_INVALID;")
        return _FUNCTIONS.format(
            structure=self._parameters(self._sparse, names),
            passed=", ".join(["sizes", *(names[access.name] for access in self._sparse)]),
            entering="\n".join(f"  {line}" for line in self._entering(names)),
            elements=terms.product(entries, tail(result)),
            values="\n".join(values),
            **self._prototypes({**names, result.name: "result"}),
        )

    def _entering(self, names: dict[str, str]) -> list[str]:
        sizes = self._terms.sizes
        faults = ["!sizes"]
        faults += [
            f"({sizes[i]} = sizes->{self._label(i, 'index')}) < 0" for i in self._question.sizes.extents
        ]
        lines = []
        for access in self._sparse:
            number, name = self._terms.operands[access.name], names[access.name]
            lines.append(f"{self._terms.positions(access.name, 0)} = 1;")
            faults.append(f"!{name}")
            for level, (kind, index) in enumerate(zip(access.format.levels, access.stored, strict=True)):
                arrays = "0, 0" if kind == "d" else f"{name}->pos{level}, {name}->crd{level}"
                faults += [f"!{name}->pos{level}"] * (kind != "d")
                faults.append(f"sa_note_level(call, {number}, {level}, {sizes[index]}, {arrays}, checks)")
        return lines + [f"if ({fault}) return SA_INVALID;" for fault in faults]

    def _prototypes(self, names: dict[str, str]) -> dict[str, str]:
        structure, result = self._parameters(self._sparse, names), f"{self._real} *{names[self._result.name]}"
        return {
            "run": f"int {self._name}({self._parameters(self._operands, names)}, {result})",
            "check": f"int {self._name}_check({structure})",
            "size": f"int64_t {self._name}_result_size({structure})",
            "schedule": f"const char *{self._name}_schedule({structure})",
        }

    def _parameters(self, operands: Sequence[Access], names: dict[str, str]) -> str:
        kinds = [f"{self._name}_{self._label(a.name)}" if a.is_sparse else self._real for a in operands]
        rest = (f"const {kind} *{names[access.name]}" for kind, access in zip(kinds, operands, strict=True))
        return ", ".join([f"const {self._name}_sizes *sizes", *rest])

    def _structure(self, access: Access) -> str:
        lines = [
            f"\n/* {printable(access.name)}. Below position p of the level above, a sparse level holds the "
            "positions pos[p] to pos[p + 1] - 1,\n * whose coordinates are in crd, from 0 and ascending. "
            "A dense level holds p * extent + coordinate.\n * Above level 0 there is just position 0. */",
            "typedef struct {",
        ]
        for level, (kind, index) in enumerate(zip(access.format.levels, access.stored, strict=True)):
            arrays = "" if kind == "d" else f"const {self._index} *pos{level}, *crd{level}; "
            lines.append(f"  {arrays}/* level {level}, {printable(index)}{': dense' * (kind == 'd')} */")
        lines.append(f"  const {self._real} *values; /* one for each position of the last level */")
        return "\n".join([*lines, f"}} {self._name}_{self._label(access.name)};\n"])

    def _layout(self, access: Access) -> str:
        name, block = self._label(access.name), "".join(f"[{index}]" for index in tail(access))
        if access.pattern_source:
            level = f"level {len(keys(access)) - 1} of {self._label(access.pattern_source.name)}"
            return f"{name}: {self._real}[p]{block}, contiguous, where p is a position in {level}"
        if access.is_sparse:
            return f"{name}: sparse, see {self._name}_{name}"
        return f"{name}: {self._real}{block or '[1]'}, contiguous"

    def _label(self, spelling: str, kind: str = "tensor") -> str:
        """A letter stays as it is. Anything else could be a keyword or a macro, so it ends in `_`."""
        label = self._names.label((kind, spelling), spelling)
        return label if re.fullmatch("[A-HJ-Za-z][0-9]?", label) else f"{label}_"
