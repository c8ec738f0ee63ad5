"""An output's results as the data of a scalar fit."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from asktell.study import Table
from asktell.surrogates import Data

_NEARLY_EQUAL = 1e3  # results this many standard deviations from zero have a logarithm that is all but straight


def unit_tensor(U: np.ndarray, device: torch.device) -> Tensor:
    return torch.tensor(_settled(U, 44), dtype=torch.float64, device=device)


def data_of(table: Table, k: int, device: torch.device) -> Data:
    """The usable results of output `k`, standardised; in logarithms if the output says so."""
    settings, rows = table.settings, ~np.isnan(table.usable[:, k])
    space, known, log = settings.space, settings.noise[k], settings.kinds[k].log
    values, noise, U = table.y[rows, k], table.noise[rows, k], space.to_unit(table.X[rows])
    if known is not None:
        noise = np.where(np.isnan(noise), known, noise)
    if log:
        values, noise = np.log(values), np.log1p(noise / values)
    offset, scale = _centre_and_spread(values)
    scale = 1.0 if log and not np.ptp(values) else scale
    if (exact := noise == 0).any():
        # No interpolant passes through two values at one point, so exact results there count as their mean.
        place = np.unique(U[exact], axis=0, return_inverse=True)[1].ravel()
        values[exact] = np.bincount(place, values[exact] / np.bincount(place)[place])[place]
    tensor = partial(torch.tensor, dtype=torch.float64, device=device)
    one_sign = not log and (values.min() > 0 or values.max() < 0) and abs(offset) / _NEARLY_EQUAL < scale
    return Data(
        unit_tensor(U, device),
        tensor(_settled((values - offset) / scale, 34)),
        tensor(_to_digits((noise / scale) ** 2)),
        offset,
        scale,
        seed=int(np.random.default_rng([settings.seed, len(values)]).integers(2**31)),
        log=bool(log),
        ids=torch.tensor(table.ids[rows], device=device),
        logs=tensor(_settled(np.log(np.abs(values)) - np.log(scale), 30)) if one_sign else None,
        region=unit_tensor(U if settings.reference is None else space.to_unit(settings.reference), device),
    )


def _centre_and_spread(y: np.ndarray) -> tuple[float, float]:
    size = float(np.abs(y).max()) or 1.0
    if np.ptp(y / size) == 0:
        return float(y[0]), size
    return size * float(np.mean(y / size)), size * float(np.std(y / size))  # scaled first, so that squares fit float64


def _settled(values: np.ndarray, bits: int) -> np.ndarray:
    """Round far below what a model resolves, so that a change of units does not change a single bit of its data."""
    return np.rint(values * 2.0**bits) / 2.0**bits


def _to_digits(values: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(_settled(mantissa, 24), exponent)
