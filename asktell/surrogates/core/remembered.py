"""Work that is asked for again at the same points: by a mean and then a variance, or after every commit to a batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

T = TypeVar("T")
_MOST_SHARED = 2**25  # numbers for one tensor of points: 256 MB


class Remembered(Generic[T]):
    """`function`, not evaluated again for the very tensor it saw last. Points being polished do not displace that."""

    def __init__(self, function: Callable[[Tensor], T]) -> None:
        self._function = function
        self._last: tuple[Tensor, T] | None = None

    def __call__(self, X: Tensor) -> T:
        if X.requires_grad:
            return self._function(X)
        last = self._last
        if last is None or last[0] is not X:
            last = self._last = X, self._function(X)
        return last[1]


_scope: ContextVar[WeakIdKeyDictionary | None] = ContextVar("scope", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Within this, a `shared` method runs once for each tensor, while memory allows. It may be nested."""
    token = _scope.set(WeakIdKeyDictionary() if (scope := _scope.get()) is None else scope)
    try:
        yield
    finally:
        _scope.reset(token)


@contextmanager
def sharing_graph(X: Tensor) -> Iterator[None]:
    """Within this and `sharing`, so it is for the tracked points `X` too, which are then differentiated just once."""
    scope = _scope.get()
    scope = WeakIdKeyDictionary() if scope is None else scope
    scope[X] = {}
    try:
        yield
    finally:
        del scope[X]  # its graph would keep it alive


def shared(method: Callable[[Any, Tensor], Tensor]) -> Callable[[Any, Tensor], Tensor]:
    """For a method of (m, D) points whose result no caller changes. The methods that it calls share their work too."""

    @wraps(method)
    def once(owner: Any, X: Tensor) -> Tensor:
        if (scope := _scope.get()) is None:
            with sharing():
                return once(owner, X)
        if (X.requires_grad and X not in scope) or X.is_inference():
            return method(owner, X)
        found, key = scope.setdefault(X, {}), (method, owner, X._version, X.requires_grad and torch.is_grad_enabled())
        if (result := found.get(key)) is None:
            result = method(owner, X)
            if sum(map(Tensor.numel, found.values())) + result.numel() <= _MOST_SHARED:
                found[key] = result
        return result

    return once
