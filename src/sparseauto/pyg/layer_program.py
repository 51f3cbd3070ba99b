"""A layer's program, put together from its graph, its features and its linear maps."""

from __future__ import annotations

from typing import Any

import torch
from torch.nn.modules import module as module_state
from torch_geometric import nn

from sparseauto.api.binding import parsed
from sparseauto.pyg.graphs import Graph
from sparseauto.torch.autograd import contract
from sparseauto.torch.derivatives import Derived
from sparseauto.torch.invocation import Invocation, Settings
from sparseauto.torch.memory import computed_in
from sparseauto.torch.patterns import Sparse

_SETTINGS = Settings("dense")
_LINEARS = (nn.Linear, torch.nn.Linear)
_MOST_WEIGHTS = 128 * 128  # PyTorch's own product is as fast with more


def compute(program: str, dtype: torch.dtype, *operands: Any) -> torch.Tensor:
    """Return the dense result of a program, in `dtype`. Operands come in the order of their first mention."""
    computed, values = computed_in(dtype), []
    structures: list[Any] = []
    for operand in operands:
        x = operand.matrix(computed) if type(operand) is Graph else operand
        structure, x = (None, x) if isinstance(x, torch.Tensor) else x if type(x) is Sparse else (x, None)
        structures.append(structure)
        values.append(x if x is None or x.dtype == computed else x.to(computed))
    [result], _ = contract(Invocation(Derived(program, program), tuple(structures), _SETTINGS), values)
    return result.to(dtype) if result.dtype == computed != dtype else result


class LayerProgram:
    """Collects formulas and their operands. `constants` are operands that do not widen the result's dtype."""

    def __init__(self, **constants: Any) -> None:
        self.constants = constants
        self.dtype: torch.dtype = torch.bool  # the narrowest of all
        self._formulas: list[str] = []
        self._tensors: dict[str, torch.Tensor] = {}
        self._names: dict[int, str] = {}

    def operand(self, x: torch.Tensor) -> str:
        """Return the name of a dense tensor."""
        name = self._names.setdefault(id(x), f"X{len(self._names)}")
        self._tensors[name] = x
        if x.dtype != self.dtype:
            self.dtype = torch.promote_types(self.dtype, x.dtype)
        return name

    def define(self, indices: str, value: str) -> str:
        """Add a formula, and return the name of its result."""
        name = f"T{len(self._formulas)}"
        self._formulas.append(f"{name}({indices}) = {value}")
        return name

    def bias(self, bias: torch.Tensor | None, outputs: str = "l", heads: int | None = None) -> str:
        """Return the text that adds a bias, if there is one. With `heads`, it has two indices."""
        return "" if bias is None else f" + {self.operand(_by_head(bias, heads))}({outputs})"

    def affine(
        self, linear: Any, product: str, inputs: str, outputs: str = "l", heads: int | None = None
    ) -> str:
        """Return the text that applies a plain `linear` to the index `inputs` of a product."""
        weight = self.operand(_by_head(linear.weight, heads))
        return f"{product} * {weight}({outputs},{inputs}){self.bias(linear.bias, outputs, heads)}"

    def mapped(self, linear: Any, x: torch.Tensor, node: str, outputs: str, heads: int | None = None) -> str:
        """Return the name of `linear(x)`, which the program computes if that is the quicker way."""
        if not is_small(linear, x):
            y = linear(x)
            return self.operand(y.unflatten(1, (heads, -1)) if heads else y)
        inputs = f"c{self.operand(x)[1:]}"
        product = f"{self.operand(x)}({node},{inputs})"
        return self.define(f"{node},{outputs}", self.affine(linear, product, inputs, outputs, heads))

    def run(self, indices: str, value: str) -> torch.Tensor:
        """Return the result of a last formula."""
        self.define(indices, value)
        text, operands = "\n".join(self._formulas), self.constants | self._tensors
        return compute(text, self.dtype, *map(operands.get, parsed(text, None).operands))


def _by_head(parameter: torch.Tensor, heads: int | None) -> torch.Tensor:
    return parameter.unflatten(0, (heads, -1)) if heads else parameter


def is_unobserved(module: Any) -> bool:
    """Return whether calling `module` does nothing but run the `forward` of its class."""
    return not (
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or module_state._has_any_global_hook()
        or "forward" in vars(module)
    )


def is_plain(linear: Any, x: torch.Tensor) -> bool:
    """Return whether nobody could tell if the weights of `linear` were applied to `x` without calling it."""
    return (
        type(linear) in _LINEARS
        and is_unobserved(linear)
        and x.layout == torch.strided
        and not torch.is_autocast_enabled("cpu")
        and type(weight := linear.weight) is torch.nn.Parameter
        and (weight.dtype, weight.shape[1], weight.is_cpu) == (x.dtype, x.shape[1], True)
    )


def is_small(linear: Any, x: torch.Tensor) -> bool:
    """Return whether a program should apply `linear` to `x` itself, to each row as it comes by."""
    return is_plain(linear, x) and 0 < linear.weight.numel() <= _MOST_WEIGHTS
