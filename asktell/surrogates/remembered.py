"""Work that is asked for again at the same points: by a mean and then a variance, or after every commit to a batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, Generic, TypeVar

from torch import Tensor

T = TypeVar("T")
_MOST_SHARED = 2**26  # numbers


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


class _Scope:
    def __init__(self) -> None:
        self.found: dict[tuple, tuple] = {}  # with the arguments, so that their identities stay taken
        self.room = _MOST_SHARED


_scope: ContextVar[_Scope | None] = ContextVar("scope", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Within this, a `shared` method runs once for each tensor, while memory allows. A scope within starts empty."""
    token = _scope.set(_Scope())
    try:
        yield
    finally:
        _scope.reset(token)


def shared(method: Callable[[Any, Tensor], Tensor]) -> Callable[[Any, Tensor], Tensor]:
    """For a method of (m, D) points whose result no caller changes."""

    @wraps(method)
    def once(owner: Any, X: Tensor) -> Tensor:
        if (scope := _scope.get()) is None:
            return method(owner, X)
        key = method, id(owner), id(X), X._version
        if key in scope.found:
            return scope.found[key][0]
        result = method(owner, X)
        if result.numel() <= scope.room:
            scope.found[key], scope.room = (result, owner, X), scope.room - result.numel()
        return result

    return once
