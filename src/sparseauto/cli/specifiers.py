"""An expression and its operands, as the command line names them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import sparseauto as sa
from sparseauto.cli import option_values
from sparseauto.cli.loading import add_file_arguments, read_files
from sparseauto.cli.random_operands import is_random, parse_random, sample
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.ir.start import parse_format
from sparseauto.notation import is_formula, parse
from sparseauto.notation.extents import equal_extents, origins
from sparseauto.notation.nodes import Expression
from sparseauto.reporting import progress


def add_expression_arguments(parser: ArgumentParser) -> None:
    """Add the arguments that need no data: `args.expression`, `.size`, `.format` and `.dtype`."""
    parser.add_argument(
        "expression",
        type=option_values.text_or_file,
        help="a formula, a program, @FILE that holds one, or einsum subscripts over B, C and so on",
    )
    parser.add_argument(
        "--size",
        type=option_values.extents,
        action="extend",
        default=[],
        metavar="INDEX=N",
        help="an extent that no operand gives; repeat it, or write k=32,l=64",
    )
    parser.add_argument(
        "--format",
        type=option_values.named(str),
        action="append",
        default=[],
        metavar="[NAME=]FORMAT",
        help="the result's storage, or an operand's: dense, csr, csc, dcsr, coo, csf or levels such as dss",
    )
    parser.add_argument("--dtype", type=option_values.number_type, help="convert the operands to this dtype")


def add_operand_arguments(parser: ArgumentParser) -> None:
    """Add all the arguments that `load_operands` needs."""
    add_expression_arguments(parser)
    parser.add_argument(
        "operands",
        nargs="*",
        default=[],
        metavar="NAME=SOURCE",
        help="a file, a number, random (dense), random:100x50, random:0.01 (sparse) or random:100x50:0.01",
    )
    parser.add_argument("--seed", type=option_values.whole, default=0, help="of random operands (default: 0)")
    add_file_arguments(parser)


def formats_of(args: Namespace, expression: Expression) -> tuple[dict[str, str], str | None]:
    """Return the formats asked for operands or for some of several results, and the one for every result."""
    results = [result.name for result in expression.results]
    only = results[0] if len(results) == 1 else None
    pairs = [(name or only, format) for name, format in args.format]
    formats = option_values.by_name("--format", pairs, [*results, *expression.operands])
    return formats, formats.pop(only, None)


def load_operands(args: Namespace) -> tuple[Expression, dict[str, sa.Tensor], dict[str, str]]:
    """Return the expression, its operands in order of first appearance, and where each came from."""
    text = args.expression
    # What an ellipsis stands for is not known until the files are read.
    outline = parse(text if is_formula(text) else text.replace("...", "   "))
    ndims = {access.name: len(access.indices) for access in outline.inputs}
    formats = formats_of(args, outline)[0]
    sources, sizes = _sources(args.operands, outline)
    randoms = {name: parse_random(name, source) for name, source in sources.items() if is_random(source)}
    scalars = {name: _number(source) for name, source in sources.items() if not ndims[name]}
    numbers = {name: number for name, number in scalars.items() if number is not None}
    tensors = read_files(
        args, {name: path for name, path in sources.items() if name not in randoms | numbers}
    )

    shapes = {name: tensor.shape for name, tensor in tensors.items()}
    shapes |= {name: wanted.shape for name, wanted in randoms.items() if wanted.shape}
    expression = parse(text, tuple(len(shapes[name]) if name in shapes else ndims[name] for name in sources))
    extents = _extents(expression, shapes, [*args.size, *sizes])
    floats = [tensor.dtype for tensor in tensors.values() if tensor.dtype.kind in "fc"]
    dtype = args.dtype or (np.result_type(*floats) if floats else np.dtype(float))
    for name, wanted in randoms.items():
        shape = wanted.shape or _shape(name, expression, extents)
        with progress(f"drawing {name}"):
            tensors[name] = sample(name, shape, wanted.density, dtype, args.seed)
    for name, number in numbers.items():  # like a constant, it adapts to the arrays beside it
        beside = [tensor.dtype for tensor in tensors.values()]
        tensors[name] = _scalar(
            name, number, np.result_type(number, *([args.dtype] if args.dtype else beside))
        )
    operands = {name: _converted(name, tensors[name], args.dtype, formats.get(name)) for name in sources}
    return expression, operands, sources


def _sources(words: Sequence[str], expression: Expression) -> tuple[dict[str, str], list[tuple[str, int]]]:
    """Return the source of each operand, and the extents among `words`, as after `--size k=32 l=64`."""
    names, indices = expression.operands, _indices(expression)
    sources: dict[str, str] = {}
    unnamed, sizes = [], []
    for name, source in map(option_values.split_name, words):
        if name is None:
            unnamed.append(source)
        elif name in sources:
            raise OperandError(f"{name} is given twice; keep one")
        elif name in names:
            sources[name] = source
        elif name in indices and source.isdecimal() and len(source) < 19:
            sizes.append((name, int(source)))
        else:
            raise OperandError(f"{name} is not an operand; the operands are {', '.join(names) or 'none'}")
    left = [name for name in names if name not in sources]
    if len(unnamed) > len(left):
        raise OperandError(
            f"{unnamed[len(left)]!r} is one argument too many; put the expression in quotes, "
            "and then give one NAME=SOURCE for each operand"
        )
    sources.update(zip(left, unnamed, strict=False))
    if missing := [name for name in names if not sources.get(name)]:
        raise OperandError(f"no value for {', '.join(missing)}; add {missing[0]}=FILE or {missing[0]}=random")
    return {name: sources[name] for name in names}, sizes


def _number(source: str) -> complex | None:
    for kind in (int, float, complex):
        try:
            return kind(source)
        except ValueError:
            continue
    return None


def _scalar(name: str, number: complex, dtype: np.dtype[Any]) -> sa.Tensor:
    try:
        return sa.tensor(np.array(number, dtype))
    except OverflowError:
        raise OperandError(f"{name}={number} does not fit {dtype}; pass a wider --dtype") from None


def _indices(expression: Expression) -> list[str]:
    return list(origins(expression))


def _extents(
    expression: Expression, shapes: Mapping[str, tuple[int, ...]], sizes: Sequence[tuple[str, int]]
) -> dict[str, int]:
    """Return the extents that are known.

    Operands that disagree with each other are refused later, by `plan`.
    """
    extents: dict[str, int] = {}
    for access in expression.inputs:
        shape = shapes.get(access.name)
        if shape is None:
            continue
        if len(shape) != len(access.indices):
            raise OperandError(
                f"{access.name} has shape {shape}, but the formula gives it {len(access.indices)} indices; "
                "give it one index for each mode"
            )
        for index, extent in zip(access.indices, shape, strict=True):
            if extents.get(index, 1) == 1:  # subscripts broadcast an extent of 1
                extents[index] = extent
    for index, extent in option_values.by_name("--size", sizes, _indices(expression)).items():
        if extents.setdefault(index, extent) != extent:
            raise OperandError(
                f"--size gives {index}={extent}, but the operands give {index}={extents[index]}; leave it out"
            )
    return extents


def _shape(name: str, expression: Expression, extents: dict[str, int]) -> tuple[int, ...]:
    """Return the shape of a random operand.

    It adds to `extents` if the operand is read under several indices.
    """
    uses = [access.indices for access in expression.inputs if access.name == name]
    shape, classes = [], equal_extents(expression)
    for indices in zip(*uses, strict=True):
        known = [extents[index] for index in indices if index in extents]
        known += [
            extent for index, extent in extents.items() if classes.find(index) in map(classes.find, indices)
        ]
        if not known:
            raise OperandError(
                f"the extent of {indices[0]} in the random operand {name} is unknown; "
                f"give it, as in --size {indices[0]}=64"
            )
        extents |= {index: known[0] for index in indices if index not in extents}
        shape.append(known[0])
    return tuple(shape)


def _converted(name: str, tensor: sa.Tensor, dtype: np.dtype[Any] | None, format: str | None) -> sa.Tensor:
    if dtype is not None:
        cast = tensor.astype(dtype) if np.can_cast(tensor.dtype, dtype, "same_kind") else None
        if cast is None or (dtype.kind in "iu" and not np.array_equal(cast.values, tensor.values)):
            raise OperandTypeError(
                f"{name} holds {tensor.dtype} values that {dtype} cannot; choose another --dtype"
            )
        tensor = cast
    return tensor if format is None else sa.tensor(tensor, parse_format(name, format, tensor.ndim))
