"""An output's results as the data of a scalar fit."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from asktell.emulation.fields.gaps import Results, standardised
from asktell.errors import InputError
from asktell.study import Field, Table
from asktell.surrogates import Data

MOST_VALUES = 10**8
_NEARLY_EQUAL = 1e3  # results this many standard deviations from zero have a logarithm that is all but straight


def unit_tensor(U: np.ndarray, device: torch.device) -> Tensor:
    return torch.tensor(_settled(U, 44), dtype=torch.float64, device=device)


def data_of(table: Table, k: int, device: torch.device) -> Data:
    """The usable results of output `k`, standardised; in logarithms if the output says so."""
    settings, rows = table.settings, ~np.isnan(table.usable[:, k])
    values, noise, log = table.y[rows, k], _noise(table, k, rows), settings.kinds[k].log
    U = settings.space.to_unit(table.X[rows])
    if log:
        values, noise = np.log(values), np.log1p(noise / values)
    offset, scale = _centre_and_spread(values)
    scale = 1.0 if log and not np.ptp(values) else scale
    if (exact := noise == 0).any():
        # No interpolant passes through two values at one point, so exact results there count as their mean.
        place = np.unique(U[exact], axis=0, return_inverse=True)[1].ravel()
        values[exact] = np.bincount(place, values[exact] / np.bincount(place)[place])[place]
    data = _data(table, k, rows, (values - offset) / scale, noise, offset, scale, device)
    if log or not (values.min() > 0 or values.max() < 0) or abs(offset) / _NEARLY_EQUAL >= scale:
        return data
    return replace(data, logs=data.y.new_tensor(_settled(np.log(np.abs(values)) - np.log(scale), 30)))


def field_data_of(table: Table, k: int, device: torch.device) -> tuple[Data, Results]:
    """The usable results of the field `k`, and data whose `y` is each one's average over the nodes."""
    field, rows = table.settings.kinds[k], ~np.isnan(table.usable[:, k])
    assert isinstance(field, Field)
    if (count := int(rows.sum()) * field.size) > MOST_VALUES:
        raise InputError(
            f"{table.settings.output_names[k]} has {count:,} values over all its runs, and a surrogate takes at most "
            f"{MOST_VALUES:,}. Tell a new study the field at fewer nodes."
        )
    values, noise = table.values(k, rows).reshape(-1, field.size), _noise(table, k, rows)
    _, first, place = np.unique(
        table.settings.space.to_unit(table.X[rows]), axis=0, return_index=True, return_inverse=True
    )
    if twinned := len(first) < len(values):  # a replicate would give its twin away
        place, first = first.argsort().argsort()[place.ravel()], np.sort(first)
        told, values = values, np.array([_mean(values[place == row]) for row in range(len(first))])
        with np.errstate(all="ignore"):
            departures = np.log(told / values[place]) if field.log else told - values[place]
        rows, noise = np.flatnonzero(rows)[first], noise[first] / np.sqrt(np.bincount(place))
    results, offset, scale = standardised(values, field, device)
    if twinned:
        twins = torch.as_tensor(place, device=device), results.values.new_tensor(departures / scale)
        results = replace(results, twins=twins)
    noise = np.where(noise == 0, 0, np.nan) if field.log else noise
    return _data(table, k, rows, results.values.mean(1).cpu().numpy(), noise, offset, scale, device), results


def _mean(fields: np.ndarray) -> np.ndarray:
    counts = (~np.isnan(fields)).sum(0)
    return np.where(counts, np.nansum(fields, 0) / counts.clip(1), np.nan)


def _noise(table: Table, k: int, rows: np.ndarray) -> np.ndarray:
    noise, known = table.noise[rows, k], table.settings.noise[k]
    return noise if known is None else np.where(np.isnan(noise), known, noise)


def _data(
    table: Table,
    k: int,
    rows: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    offset: float,
    scale: float,
    device: torch.device,
) -> Data:
    settings = table.settings
    tensor, U = partial(torch.tensor, dtype=torch.float64, device=device), settings.space.to_unit(table.X[rows])
    return Data(
        unit_tensor(U, device),
        tensor(_settled(y, 34)),
        tensor(_to_digits((noise / scale) ** 2)),
        offset,
        scale,
        seed=int(np.random.default_rng([settings.seed, len(y)]).integers(2**31)),
        log=bool(settings.kinds[k].log),
        ids=torch.tensor(table.ids[rows], device=device),
        region=unit_tensor(U if settings.reference is None else settings.space.to_unit(settings.reference), device),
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
