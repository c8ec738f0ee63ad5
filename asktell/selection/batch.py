"""The choice of a batch among candidates."""

import numpy as np
import torch
from torch import Tensor

from asktell.criteria import Scorer

_SHORTLIST = 2048


def score_all(scorer: Scorer, U: Tensor) -> Tensor:
    """(m,) scores in bounded memory."""
    return torch.cat([scorer.score(part) for part in U.split(_SHORTLIST)])


def shortlist(scorer: Scorer, U: Tensor, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of `U` few enough to rescore after every commit: the best now, and a sample for once those are covered."""
    size = max(_SHORTLIST, 3 * n)
    if len(U) <= size:
        return np.arange(len(U))
    ranked = np.argsort(-score_all(scorer, U).cpu().numpy(), kind="stable")
    return np.concatenate([ranked[: size // 2], rng.choice(ranked[size // 2 :], size // 2, replace=False)])


def greedy(scorer: Scorer, U: Tensor, n: int) -> list[int]:
    """`n` distinct rows of `U`, each the best once those before it are committed."""
    chosen: list[int] = []
    while len(chosen) < n:
        if chosen:
            scorer.commit(U[chosen[-1:]])
        scores = scorer.score(U).nan_to_num(-1e300, neginf=-1e300)
        scores[chosen] = -torch.inf
        chosen.append(int(scores.argmax()))
    return chosen
