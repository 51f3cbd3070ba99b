"""What a C program sees: the header, and the functions that it declares."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseauto.aot.emission.terms import Terms, same_extents
from sparseauto.codegen.prelude import c_type
from sparseauto.ir.iteration import keys, tail
from sparseauto.lowering.builder import Labels
from sparseauto.notation.nodes import Access, unprimed
from sparseauto.notation.text import show

_HEADER = """\
/*{formula}
 *
 * Written by sparseauto. Compile the .c file with GCC or Clang, as in `cc -O2 -march=native -fopenmp`,
 * and link with -lm. Without OpenMP it runs on one thread. The functions keep no state.
 *
{layouts}
 *
 * Any sizes give the right result{limits}. The schedules were chosen for: {constraints}.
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
/* Overwrites each result, which must not overlap another array. Index arrays are trusted. */
{run};

/* {upper}_INVALID unless all index arrays are in range, sorted and free of duplicates. */
{check};

/* The number of values in a result, or -1 if the arguments are invalid. */
{sizes};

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

{sizing}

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
  if (sa_enter(call, 0, {passed})) return SA_INVALID;
{values}
  return sa_runners[sa_select(call)](call, (real *const[]){{{results}}});
}}"""

_SIZING = """\
{prototype} {{
  sa_call call[1] = {{0}};
  return sa_enter(call, 0, {passed}) ? -1 : {elements};
}}"""


def printable(text: str) -> str:
    """Return `text` made safe for a C comment or string."""
    return re.sub(r"""[^ A-Za-z0-9_()\[\]<>=!,;:.'^+*/-]|(?<=\*)/|(?<=/)\*""", " ", text)


class Interface:
    def __init__(
        self,
        terms: Terms,
        constraints: Sequence[str],
        name: str,
        results: Sequence[Access],
        dtype: np.dtype[Any],
        index: str,
    ) -> None:
        self._terms, self._constraints = terms, constraints
        self._name, self._results, self._real, self._index = name, results, c_type(dtype), index
        self._limits = terms.limits(dtype)
        self._operands = list({access.name: access for access in terms.expression.inputs}.values())
        self._sparse = [access for access in self._operands if access.is_sparse]
        self._names = Labels()

    def header(self) -> str:
        """Return the text of the header file."""
        tensors = [*self._results, *self._operands]
        names = {access.name: self._label(access.name) for access in tensors}
        limits = " or ".join(f"{' * '.join(group)} > {most}" for group, most in self._limits.items())
        return _HEADER.format(
            limits=limits and f",\n * but counts would round for {printable(limits)}, so that is invalid",
            name=self._name,
            upper=self._name.upper(),
            formula="\n *".join(f" {printable(line)}" for line in show(self._terms.expression).splitlines()),
            layouts="\n".join(f" *   {printable(self._layout(access))}" for access in tensors),
            constraints=printable("; ".join(self._constraints)) or "any sizes",
            extents=", ".join(self._label(index, "index") for index in self._terms.indices) or "unused",
            structures="".join(map(self._structure, self._sparse)),
            sizes=";\n".join(self._size_prototype(result, names) for result in self._results),
            **self._prototypes(names),
        )

    def functions(self) -> str:
        """Return the functions of the header. They use `sa_select`, `sa_runners` and `sa_schedules`."""
        terms = self._terms
        names = {name: f"operand{number}" for name, number in terms.operands.items()}
        names |= {result.name: f"result{number}" for number, result in enumerate(self._results)}
        passed = ", ".join(["sizes", *(names[access.name] for access in self._sparse)])
        faults, sizing = [], []
        for result in self._results:
            source = result.pattern_source
            count = terms.product(
                terms.positions(source.name, len(keys(result))) if source else "1", tail(result)
            )
            faults += [f"{count} >= SA_TOO_LARGE", f"!{names[result.name]} && {count}"]
            prototype = self._size_prototype(result, names)
            sizing.append(_SIZING.format(prototype=prototype, passed=passed, elements=count))
        for access in self._operands:
            array = names[access.name] + "->values" * access.is_sparse
            count = terms.product("1", access.indices)
            count = terms.positions(access.name, len(access.indices)) if access.is_sparse else count
            faults.append(f"!(call->values[{terms.operands[access.name]}] = {array}) && {count}")
        return _FUNCTIONS.format(
            structure=self._parameters(self._sparse, names),
            passed=passed,
            entering="\n".join(f"  {line}" for line in self._entering(names)),
            sizing="\n\n".join(sizing),
            values="\n".join(f"  if ({fault}) return SA_INVALID;" for fault in faults),
            results=", ".join(names[result.name] for result in self._results),
            **self._prototypes(names),
        )

    def _entering(self, names: dict[str, str]) -> list[str]:
        terms, lines = self._terms, []
        faults = ["!sizes"]
        faults += [f"({terms.extent(i)} = sizes->{self._label(i, 'index')}) < 0" for i in terms.indices]
        faults += [f"{terms.product('1', group)} > {most}" for group, most in self._limits.items()]
        classes, first = same_extents(terms.expression), dict[object, str]()
        for index in terms.indices:
            if (other := first.setdefault(classes.find(index), index)) != index:
                faults.append(f"{terms.extent(index)} != {terms.extent(other)}")
        for access in self._sparse:
            number, name = terms.operands[access.name], names[access.name]
            lines.append(f"{terms.positions(access.name, 0)} = 1;")
            faults.append(f"!{name}")
            for level, (kind, index) in enumerate(zip(access.format.levels, access.stored, strict=True)):
                arrays = "0, 0" if kind == "d" else f"{name}->pos{level}, {name}->crd{level}"
                faults += [f"!{name}->pos{level}"] * (kind != "d")
                faults.append(
                    f"sa_note_level(call, {number}, {level}, {terms.extent(index)}, {arrays}, checks)"
                )
        return lines + [f"if ({fault}) return SA_INVALID;" for fault in faults]

    def _prototypes(self, names: dict[str, str]) -> dict[str, str]:
        structure = self._parameters(self._sparse, names)
        results = ", ".join(f"{self._real} *{names[result.name]}" for result in self._results)
        return {
            "run": f"int {self._name}({self._parameters(self._operands, names)}, {results})",
            "check": f"int {self._name}_check({structure})",
            "schedule": f"const char *{self._name}_schedule({structure})",
        }

    def _size_prototype(self, result: Access, names: dict[str, str]) -> str:
        label = self._label(result.name).rstrip("_") if len(self._results) > 1 else "result"
        return f"int64_t {self._name}_{label}_size({self._parameters(self._sparse, names)})"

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
        name, block = self._label(access.name), "".join(f"[{unprimed(index)}]" for index in tail(access))
        if access.pattern_source:
            level = f"level {len(keys(access)) - 1} of {self._label(access.pattern_source.name)}"
            return f"{name}: {self._real}[p]{block}, contiguous, where p is a position in {level}"
        if access.is_sparse:
            return f"{name}: sparse, see {self._name}_{name}"
        return f"{name}: {self._real}{block or '[1]'}, contiguous"

    def _label(self, spelling: str, kind: str = "tensor") -> str:
        """Return a letter stays as it is. Anything else could be a keyword or a macro, so it ends in `_`."""
        label = self._names.label((kind, spelling), spelling)
        return label if re.fullmatch("[A-HJ-Za-z][0-9]?", label) else f"{label}_"
