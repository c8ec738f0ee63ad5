"""Work that is asked for again at the same points, as when a batch scores its candidates after every commit."""

from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

T = TypeVar("T")


class Remembered(Generic[T]):
    """`function`, not evaluated again for the very tensor it saw last. Points being polished do not displace that."""

    def __init__(self, function: Callable[[Tensor], T]) -> None:
        self._function = function
        self._last: tuple[Tensor, T] | None = None

    def __call__(self, X: Tensor) -> T:
        if X.requires_grad:
            return self._function(X)
        if self._last is None or self._last[0] is not X:
            self._last = X, self._function(X)
        return self._last[1]
