"""The default surrogate: several GPs, weighted by how well they predict runs that they have not seen."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.stack.members import MEMBERS
from asktell.surrogates.stack.posterior import StackPosterior
from asktell.surrogates.stack.weights import stacking_weights


@dataclass(frozen=True)
class Stack:
    """Stacked regression (Breiman 1996) of exact GPs on their leave-one-out residuals."""

    name: ClassVar[str] = "auto"

    def fit(self, data: Data) -> Posterior:
        warm = data.warm if isinstance(data.warm, dict) else {}
        fitted = {}
        for name, member in MEMBERS.items():
            try:
                posterior = member.fit(replace(data, warm=warm.get(name)))
            except ArithmeticError:
                continue
            if posterior is not None:
                if len(data.y) < 4 or not data.y.any():
                    return posterior
                fitted[name] = posterior
        residuals = torch.stack([data.y - member.leave_one_out().mean for member in fitted.values()], 1)
        weights = stacking_weights(residuals.cpu().numpy(), data.seed)
        stack = StackPosterior(data, {n: (float(w), p) for w, (n, p) in zip(weights, fitted.items(), strict=True) if w})
        stack.state = {name: member.state for name, member in fitted.items()}
        return stack
