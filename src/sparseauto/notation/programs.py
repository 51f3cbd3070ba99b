"""Programs: several formulas, apart by new lines or `;`, and the names that they return."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import count

from sparseauto.notation.extents import Classes
from sparseauto.notation.formula import FormulaParser
from sparseauto.notation.nodes import COORDINATE, Access, Expression, accesses, renamed, renamed_access
from sparseauto.notation.tokens import Reader, Token

MAX_FORMULAS = 256
MAX_PROGRAM_VALUES = 2048  # mentions of operands and constants


def parse_program(text: str) -> Expression:
    """Read a formula or a program. Every tensor is dense, and every sum is made explicit."""
    reader = Reader(text, "formula")
    formulas: list[Expression] = []
    first_uses: dict[str, tuple[Token, int]] = {}  # with the number of indices
    assigned: dict[str, Access] = {}
    values = 0
    while not formulas or not (_is_return(reader) or reader.peek().kind == "end"):
        start = reader.peek()
        if len(formulas) == MAX_FORMULAS:
            raise reader.error(start, f"the program has more formulas than the limit of {MAX_FORMULAS}")
        parser = FormulaParser(reader, {name for name, access in assigned.items() if not access.indices})
        formulas.append(parser.formula())
        _check_names(reader, start, parser, first_uses, assigned)
        if (values := values + parser.values) > MAX_PROGRAM_VALUES:
            problem = f"the program has more operands and numbers than the limit of {MAX_PROGRAM_VALUES}"
            raise reader.error(start, problem)
        _end_statement(reader)
    returns = _returned(reader, assigned) if _is_return(reader) else ()
    return Expression.program(_with_one_extent_each(formulas), returns)


def _check_names(
    reader: Reader,
    start: Token,
    parser: FormulaParser,
    first_uses: dict[str, tuple[Token, int]],
    assigned: dict[str, Access],
) -> None:
    """Check the names in the formula that `parser` has read, and record them."""
    name = parser.result.name
    if name in assigned:
        raise reader.error(start, f"{name} is assigned twice; give the second value another name")
    if name in first_uses:
        problem = f"{name} is used before it is assigned; move its formula up, or rename one of the two"
        raise reader.error(first_uses[name][0], problem)
    for token, access in parser.mentions:
        if access.name == name:
            raise reader.error(token, f"{name} is the result; give it or this operand another name")
        earlier = first_uses.setdefault(access.name, (token, len(access.indices)))[1]
        if earlier != len(access.indices):
            problem = f"{access.name} has {len(access.indices)} indices here but {earlier} before"
            raise reader.error(token, problem)
    assigned[name], first_uses[name] = parser.result, (start, len(parser.result.indices))


def _end_statement(reader: Reader) -> None:
    is_new_line = reader.peek().kind == "name" and reader.starts_line()
    if not (is_new_line or reader.peek().text in (";", "")):
        raise reader.unexpected("an operator (+, -, * or /)")
    while reader.accept(";"):
        pass


def _is_return(reader: Reader) -> bool:
    """Tell `return a, b` from a formula whose result is called `return`."""
    if reader.peek().text != "return":
        return False
    ahead = next(
        n for n in count(1) if reader.peek(n).kind != "name" and reader.peek(n).text not in ("(", ",", ")")
    )
    return reader.peek(ahead).text != "=" or reader.peek(1).kind == "name"


def _returned(reader: Reader, assigned: dict[str, Access]) -> list[str]:
    reader.take()
    is_enclosed, names = reader.accept("("), list[str]()
    while not names or reader.accept(","):
        token = reader.name("the name of a result")
        if token.text not in assigned:
            raise reader.error(
                token, f"{token.text} is never assigned; the program assigns {', '.join(assigned)}"
            )
        if token.text in names:
            raise reader.error(token, f"{token.text} is returned twice; name it once")
        names.append(token.text)
    if is_enclosed:
        reader.expect(")", "',' or ')'")
    while reader.accept(";"):
        pass
    reader.expect("", "the end of the program, since return comes last and takes names without indices")
    return names


def _with_one_extent_each(formulas: list[Expression]) -> list[Expression]:
    """Rename an index that several formulas use, unless the tensors that they share give it one extent."""
    classes = Classes()
    for number, formula in enumerate(formulas):
        for access in _tensors(formula):
            for mode, index in enumerate(access.indices):
                classes.join((number, index), (access.name, mode))
    taken = {index for formula in formulas for access in _tensors(formula) for index in access.indices}
    names: dict[tuple[str, Hashable], str] = {}
    used: set[str] = set()
    changed = []
    for number, formula in enumerate(formulas):
        own = {}
        for index in dict.fromkeys(index for access in _tensors(formula) for index in access.indices):
            key = index, classes.find((number, index))
            if key not in names:
                numbered = (f"{index}{n}" for n in count(2) if f"{index}{n}" not in taken | used)
                names[key] = next(numbered) if index in used else index
                used.add(names[key])
            own[index] = names[key]
        changed.append(
            replace(formula, result=renamed_access(formula.result, own), value=renamed(formula.value, own))
        )
    return changed


def _tensors(formula: Expression) -> Iterable[Access]:
    return (formula.result, *(access for access in accesses(formula.value) if access.name != COORDINATE))
