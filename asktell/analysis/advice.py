"""Settings that would give a better surrogate, found by trying them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from asktell.analysis.snapshot import Snapshot
from asktell.emulation.scalars import data_of
from asktell.surrogates import GP
from asktell.surrogates.compute import computing

_FEWEST = 10  # results
_WIDE = 4.0  # the largest result over the smallest, below which a logarithm is all but straight
_NEGLIGIBLE = 0.01  # a relative error that needs no cure
_CLEARLY = 0.8
_WORST = 0.1  # of the result: what a prediction that is lower, or negative, counts as


def suggestions(snapshot: Snapshot, predicted: np.ndarray) -> list[str]:
    """A sentence for each output that a plain GP in logarithms predicts better, relatively, than these (n, k) do."""
    found = []
    for k, name in enumerate(snapshot.outputs):
        rows, kind = snapshot.has_result(k), snapshot.settings.kinds[k]
        y = snapshot.table.y[rows, k]
        if kind.log or len(y) < _FEWEST or y.min() <= 0 or y.max() < _WIDE * y.min():
            continue
        now = _rms(np.log(np.maximum(predicted[rows[snapshot.table.status == "done"], k] / y, _WORST)))
        with suppress(ArithmeticError):
            if now > _NEGLIGIBLE and (in_logs := _error_in_logs(snapshot, k)) < _CLEARLY * now:
                found.append(
                    f"{name} is positive and spans a factor of {y.max() / y.min():.3g}. With log=True its held-out "
                    f"relative error would fall from {100 * now:.2g}% to about {100 * in_logs:.2g}%: amend it to "
                    f"Output(log=True), or --output {name}:log."
                )
    return found


def _error_in_logs(snapshot: Snapshot, k: int) -> float:
    settings = snapshot.settings
    kinds = tuple(replace(kind, log=True) for kind in settings.kinds)
    data = data_of(snapshot.table._replace(settings=replace(settings, kinds=kinds)), k, snapshot.emulator.device)
    with computing(len(data.y)):
        posterior = GP().fit(data)
        return posterior.optimism * data.scale * _rms(posterior.validated.residuals.cpu().numpy())


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
