"""torch's operations, in terms of the few that a graph has."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

_ILL_CONDITIONED = 1e4

FUNCTIONS = {
    **{
        name: name
        for name in (
            "add",
            "sub",
            "mul",
            "div",
            "where",
            "abs",
            "sqrt",
            "exp",
            "expm1",
            "log",
            "log1p",
            "erfc",
            "floor",
            "sin",
        )
    },
    **{"maximum": "max", "clamp_min": "max", "minimum": "min", "clamp_max": "min", "lt": "less", "eq": "equal"},
}
COPIES = {"cat", "stack", "clone", "_to_copy", "repeat", "_unsafe_view", "index_select"}
SHAPES_ONLY = {"_unsafe_view", *(f"new_{kind}" for kind in ("empty", "zeros", "ones", "full"))}
SHAPES_ONLY |= {f"{kind}_like" for kind in ("empty", "zeros", "ones", "full")}


def _power(x: Tensor, exponent: float | Tensor) -> Tensor:
    if not isinstance(exponent, Tensor) and exponent in (1, 2, 3, 4):
        return reduce(torch.mul, [x] * int(exponent))
    if not isinstance(exponent, Tensor) and exponent == -2:
        return (x * x).reciprocal()
    power = torch.zeros_like(x) + exponent
    size, half = torch.where(power == 0, power, power * x.abs().log()).exp(), power / 2
    of_negative = torch.where(power == power.floor(), torch.where(half == half.floor(), size, -size), x.sqrt())
    return torch.where(x < 0, of_negative, size)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else x.clamp_min(min)
    return x if max is None else x.clamp_max(max)


def _softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    powers = (x + (-x).amin(dim, keepdim=True)).exp()
    return powers / powers.sum(dim, keepdim=True)


def _plus_product(start: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return torch.add(start if beta == 1 else beta * start, left @ right, alpha=alpha)


def _solve(triangle: Tensor, right: Tensor, *, upper: bool, **_: Any) -> Tensor:
    """By the inverse. One round of refinement wins back the digits that this loses where the nugget is tiny."""
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=upper)
    solution = inverse @ right
    if inverse.abs().max() * triangle.abs().max() < _ILL_CONDITIONED:
        return solution
    return solution + inverse @ (right - triangle @ solution)


def _distances(A: Tensor, B: Tensor, *_: Any) -> Tensor:
    return (A[:, None] - B).square().sum(-1).sqrt()


def _index_add(total: Tensor, dim: int, rows: Tensor, terms: Tensor) -> Tensor:
    if dim:
        raise NotImplementedError("only a sum along rows can be exported")
    if rows.tolist() == list(range(len(total))):
        return total + terms
    return total + torch.eye(len(total), dtype=total.dtype, device=total.device)[:, rows] @ terms


def _gather(source: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
    if dim % source.ndim != source.ndim - 1:
        raise NotImplementedError("only a gather along the last axis can be exported")
    starts = torch.arange(0, source.numel(), source.shape[-1], device=source.device).reshape(*source.shape[:-1], 1)
    return source.reshape(-1)[index + starts]


COMPOSITES: dict[str, Callable[..., Tensor]] = {
    "copy": lambda _, source, *rest: source.clone(),
    "fill": lambda x, value: torch.zeros_like(x) + value,
    "neg": lambda x: x * -1,
    "rsub": lambda x, other, alpha=1: x * -alpha + other,
    "reciprocal": lambda x: x.new_ones(()) / x,
    "pow": _power,
    "rsqrt": lambda x: x.new_ones(()) / x.sqrt(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "prod": lambda x, dim: reduce(torch.mul, x.unbind(dim)),
    "clamp": _clamp,
    "gt": lambda a, b: torch.as_tensor(b, dtype=a.dtype) < a,
    "bitwise_and": lambda a, b: a * b,
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "tanh": lambda x: 2 / (1 + (-2 * x).clamp_max(700).exp()) - 1,
    "cos": lambda x: (x + math.pi / 2).sin(),
    "tan": lambda x: x.sin() / (x + math.pi / 2).sin(),
    "sinh": lambda x: (x.expm1() - (-x).expm1()) / 2,
    "log10": lambda x: x.log() / math.log(10),
    "erf": lambda x: 1 - x.erfc(),
    "lerp": lambda start, end, share: start + share * (end - start),
    "addcmul": lambda start, a, b, value=1: torch.add(start, a * b, alpha=value),
    "addcdiv": lambda start, a, b, value=1: torch.add(start, a / b, alpha=value),
    "mean": lambda x, dim, keepdim=False: x.sum(dim, keepdim) / math.prod(x.shape[axis] for axis in dim),
    "_softmax": _softmax,
    "mv": lambda matrix, vector: (matrix @ vector[:, None])[:, 0],
    "dot": lambda a, b: (a[None] @ b[:, None])[0, 0],
    "bmm": lambda lefts, rights: torch.stack([left @ right for left, right in zip(lefts, rights, strict=True)]),
    "addmm": _plus_product,
    "baddbmm": _plus_product,
    "linalg_solve_triangular": _solve,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "gather": _gather,
    "index_add": _index_add,
}
