"""The usual distributions from their mean and standard deviation, as engineers state them."""

import math
from typing import Any

from asktell.errors import InputError
from asktell.space.uncertain import Uncertain

FAMILIES = ("normal", "lognormal", "gumbel", "weibull", "gamma", "uniform")


def distribution_of(name: str, family: str, parameters: dict[str, Any]) -> Uncertain:
    """From `mean` with `std` or `cov`, its share of the mean; or from any SciPy family's own parameters."""
    unit = parameters.pop("unit", None)
    if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in parameters.values()):
        raise InputError(f"Input {name!r}: the parameters of a distribution must be numbers, not {parameters}.")
    if family == "uniform" and set(parameters) == {"low", "high"}:
        parameters = {"loc": parameters["low"], "scale": parameters["high"] - parameters["low"]}
    if "mean" not in parameters:
        return Uncertain({"normal": "norm"}.get(family, family), parameters, unit)
    if family not in (*FAMILIES, "norm") or set(parameters) not in ({"mean", "std"}, {"mean", "cov"}):
        raise InputError(
            f"Input {name!r}: give mean, and std or cov, for one of {', '.join(FAMILIES)}; "
            "or SciPy's name and parameters for any other distribution."
        )
    mean = parameters["mean"]
    std = parameters["std"] if "std" in parameters else abs(mean) * parameters["cov"]
    if not 0 < std < math.inf or (family in ("lognormal", "weibull", "gamma") and not 1e-6 * std < mean < 1e6 * std):
        raise InputError(f"Input {name!r}: a {family} distribution cannot have the mean {mean} and the std {std}.")
    return Uncertain(*_matched(family, mean, std), unit)


def _matched(family: str, mean: float, std: float) -> tuple[str, dict[str, float]]:
    match family:
        case "lognormal":
            variance = math.log1p((std / mean) ** 2)
            return "lognorm", {"s": math.sqrt(variance), "scale": mean * math.exp(-variance / 2)}
        case "gumbel":
            scale = std * math.sqrt(6) / math.pi
            return "gumbel_r", {"loc": mean - 0.5772156649015329 * scale, "scale": scale}
        case "weibull":
            from scipy.optimize import brentq

            variance = math.log1p((std / mean) ** 2)
            power = brentq(lambda t: math.lgamma(1 + 2 * t) - 2 * math.lgamma(1 + t) - variance, 0, 100)
            return "weibull_min", {"c": 1 / power, "scale": mean / math.gamma(1 + power)}
        case "gamma":
            return "gamma", {"a": (mean / std) ** 2, "scale": std**2 / mean}
        case "uniform":
            return "uniform", {"loc": mean - math.sqrt(3) * std, "scale": math.sqrt(12) * std}
    return "norm", {"loc": mean, "scale": std}
