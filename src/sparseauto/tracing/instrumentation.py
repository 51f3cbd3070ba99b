"""A copy of a function's code in which every use of a value passes through a hook.

The copy may hold `Pending` values on its stack and in its local variables, and nowhere else: each
instruction that could let one out gets the real array. So other code never meets a stand-in, and
`type`, `is`, containers, attributes and compiled extensions all work as they did.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import CodeType
from typing import Any

from sparseauto.tracing.bytecode import LOADS, Instruction, decode, encode, last_reads

NEWEST_PYTHON = (3, 15)
_VERSION = sys.version_info[:2]
# Takes the place of the null pointer that CPython keeps beside a callable, which no tuple can hold.
NULL = object()


def _words(text: str, value: Any = None) -> dict[str, Any]:
    return dict.fromkeys(text.split(), value)


# These take no value that could be pending, or only move it between the stack and local variables.
_HARMLESS = _words("""
    CHECK_EG_MATCH CHECK_EXC_MATCH COPY COPY_FREE_VARS DELETE_DEREF DELETE_FAST DELETE_GLOBAL END_FOR
    IMPORT_FROM JUMP_BACKWARD JUMP_BACKWARD_NO_INTERRUPT JUMP_FORWARD LOAD_ASSERTION_ERROR LOAD_BUILD_CLASS
    LOAD_CLOSURE LOAD_COMMON_CONSTANT LOAD_CONST LOAD_DEREF LOAD_FAST_AND_CLEAR LOAD_SMALL_INT MAKE_CELL
    MAKE_FUNCTION NOP NOT_TAKEN POP_EXCEPT POP_ITER POP_JUMP_BACKWARD_IF_NONE POP_JUMP_BACKWARD_IF_NOT_NONE
    POP_JUMP_FORWARD_IF_NONE POP_JUMP_FORWARD_IF_NOT_NONE POP_JUMP_IF_NONE POP_JUMP_IF_NOT_NONE POP_TOP
    PREP_RERAISE_STAR PUSH_EXC_INFO RERAISE RESUME RETURN_CONST RETURN_VALUE SET_FUNCTION_ATTRIBUTE
    STORE_FAST SWAP BUILD_STRING LIST_TO_TUPLE
""")
# For each other instruction: the hook, and how many values it takes, perhaps as a function of its argument.
_GUARDED: dict[str, tuple[str, int | Callable[[int], int]]] = {
    **_words("STORE_DEREF STORE_GLOBAL LIST_APPEND", ("keep", 1)),
    **_words("IS_OP", ("keep", 2)),
    **_words("BUILD_LIST BUILD_SLICE BUILD_TUPLE RAISE_VARARGS", ("keep", int)),
    **_words("BUILD_CONST_KEY_MAP", ("keep", lambda count: count + 1)),
    **_words(
        """CALL_INTRINSIC_1 CONVERT_VALUE DICT_MERGE DICT_UPDATE FORMAT_SIMPLE GET_ITER GET_LEN
        JUMP_IF_FALSE_OR_POP JUMP_IF_TRUE_OR_POP LIST_EXTEND MATCH_MAPPING MATCH_SEQUENCE
        POP_JUMP_BACKWARD_IF_FALSE POP_JUMP_BACKWARD_IF_TRUE POP_JUMP_FORWARD_IF_FALSE
        POP_JUMP_FORWARD_IF_TRUE POP_JUMP_IF_FALSE POP_JUMP_IF_TRUE SET_ADD SET_UPDATE TO_BOOL UNARY_INVERT
        UNARY_NOT UNARY_POSITIVE UNPACK_EX UNPACK_SEQUENCE""",
        ("read", 1),
    ),
    **_words("CALL_INTRINSIC_2 CONTAINS_OP FORMAT_WITH_SPEC MAP_ADD MATCH_KEYS", ("read", 2)),
    **_words("BINARY_SLICE MATCH_CLASS", ("read", 3)),
    **_words("BUILD_SET", ("read", int)),
    **_words("BUILD_MAP", ("read", lambda count: 2 * count)),
    **_words("FORMAT_VALUE", ("read", lambda flags: 2 if flags & 4 else 1)),
    **_words("IMPORT_NAME WITH_EXCEPT_START", ("change", 0)),
    **_words("BEFORE_WITH DELETE_ATTR", ("change", 1)),
    **_words("DELETE_SUBSCR STORE_ATTR", ("change", 2)),
    **_words("STORE_SUBSCR", ("change", 3)),
    **_words("STORE_SLICE", ("change", 4)),
}
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
# Functions and methods that may read their caller's variables.
_BUILTIN_READERS = {"breakpoint", "eval", "exec", "locals", "vars"}
_OTHER_READERS = {"_getframe", "currentframe", "query", "set_trace"}
# Instructions to insert, as this interpreter encodes them.
_MODELS = {x.name: x for x in decode(compile("a, b = f(*c) + d", "", "exec"))}


class UntraceableError(Exception):
    """A function that must run as it is. The message says why."""


def as_hook(function: Callable[[Any], Any]) -> object:
    """Return an object for which `values + object` is `function(values)`.

    Every version of CPython encodes an addition alike, while calls differ in each.
    """
    return type("Hook", (), {"__radd__": staticmethod(function)})()


def instrumented(code: CodeType, hooks: Mapping[str, object]) -> CodeType:
    """Return a copy of `code` that calls the `hooks`, or raise `UntraceableError`."""
    if sys.implementation.name != "cpython" or _VERSION > NEWEST_PYTHON:
        raise UntraceableError("the bytecode of this Python is not known")
    if code.co_flags & _SUSPENDS:
        raise UntraceableError("it is a generator or a coroutine")
    instructions = decode(code)
    builtins = _BUILTIN_READERS.intersection(x.meaning for x in instructions if x.name == "LOAD_GLOBAL")
    if names := builtins | _OTHER_READERS.intersection(code.co_names):
        raise UntraceableError(f"it uses {min(names)}, which may read its local variables")
    editor = _Editor(code, hooks)
    last = last_reads(instructions)
    loops = {x.target for p, x in enumerate(instructions) if x.target is not None and x.target <= p}
    replacements = []
    for position, x in enumerate(instructions):
        run = editor.apply("loop", 0, 0) if position in loops or x.name == "FOR_ITER" else []
        # From Python 3.15 on, a null also lies beside an iterator, where no hook sees it.
        is_for_loop = x.name == "PUSH_NULL" and instructions[position + 1].name == "FOR_ITER"
        run += [x] if is_for_loop else editor.replacement(x)
        if position in last:
            run += [x, *editor.apply("release", 1), Instruction("STORE_FAST", x.argument)]
        replacements.append(run)
    constants, depth = tuple(editor.constants), code.co_stacksize + 5
    return encode(code, instructions, replacements, co_consts=constants, co_stacksize=depth)


class _Editor:
    """Gives the instructions that replace each of one code object's."""

    def __init__(self, code: CodeType, hooks: Mapping[str, object]) -> None:
        self.constants = list(code.co_consts)
        self._hooks = hooks
        self._keywords: tuple[str, ...] = ()  # of the next call

    def replacement(self, x: Instruction) -> list[Instruction]:
        match x.name:
            case "BINARY_OP" | "COMPARE_OP" | "BINARY_SUBSCR":
                run = self.apply("binary", 2, detail="[]" if x.name == "BINARY_SUBSCR" else x.meaning)
                as_bool = x.name == "COMPARE_OP" and _VERSION >= (3, 13) and x.argument & 16
                return run + self.apply("truth", 1) if as_bool else run
            case "UNARY_NEGATIVE":
                return self.apply("negative", 1)
            case "LOAD_ATTR" if _VERSION < (3, 12) or not x.argument & 1:
                return self.apply("attribute", 1, detail=x.meaning)
            case "LOAD_ATTR" | "LOAD_METHOD":
                return self.apply("method", 1, 2, detail=x.meaning)
            case "LOAD_SPECIAL":
                return self.apply("special", 1, 2, detail=("__enter__", "__exit__")[x.argument])
            case "LOAD_GLOBAL" | "LOAD_SUPER_ATTR":
                if not x.argument & 1:
                    return [x]
                run = [replace(x, argument=x.argument & ~1), self._constant(NULL)]
                return run[::-1] if x.name == "LOAD_GLOBAL" and _VERSION < (3, 13) else run
            case "PUSH_NULL":
                return [self._constant(NULL)]
            case "KW_NAMES":
                self._keywords = self.constants[x.argument]
                return []
            case "PRECALL":
                return []
            case "CALL":
                keywords, self._keywords = self._keywords, ()
                return [self._constant(keywords), *self._call("call", x.argument + 3)]
            case "CALL_KW":
                return self._call("call", x.argument + 3)
            case "CALL_FUNCTION_EX":
                has_keywords = _VERSION >= (3, 14) or x.argument & 1
                return ([] if has_keywords else [self._constant(NULL)]) + self._call("call_unpacked", 4)
            case name if name in _GUARDED:
                hook, taken = _GUARDED[name]
                count = taken(x.argument) if callable(taken) else taken
                return [*self.apply(hook, count, count, unpack=True), x]
            case name if name in _HARMLESS or name in LOADS or name == "FOR_ITER":
                return [x]
        raise UntraceableError(f"it has the instruction {x.name}")

    def apply(
        self, hook: str, taken: int, given: int = 1, *, detail: str | None = None, unpack: bool = False
    ) -> list[Instruction]:
        """Replace the top `taken` values by the `given` ones that a hook returns, the topmost first."""
        run = [] if detail is None else [self._constant(detail)]
        run += [Instruction("BUILD_TUPLE", taken + len(run)), self._constant(self._hooks[hook])]
        run.append(_MODELS["BINARY_OP"])
        if not given:
            run.append(Instruction("POP_TOP"))
        elif given > 1 or unpack:
            run.append(replace(_MODELS["UNPACK_SEQUENCE"], argument=given))
        return run

    def _call(self, hook: str, taken: int) -> list[Instruction]:
        """Call what the hook returns from this frame, where `super()` and warnings expect the caller."""
        run = [*self.apply(hook, taken, 3), Instruction("PUSH_NULL")]
        # From (function, arguments, keywords, null), the null sinks to its place beside the function.
        depths = (3, 2) if _VERSION >= (3, 13) else (4, 3, 2)
        run += [Instruction("SWAP", depth) for depth in depths]
        return [*run, replace(_MODELS["CALL_FUNCTION_EX"], argument=1)]

    def _constant(self, value: object) -> Instruction:
        known = (position for position, constant in enumerate(self.constants) if constant is value)
        if (position := next(known, len(self.constants))) == len(self.constants):
            self.constants.append(value)
        return Instruction("LOAD_CONST", position)
