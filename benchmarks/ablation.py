"""Switches off each part of the default surrogate in turn, and reports what that costs.

Each pair of fits has the same runs. The real runs are those of the six simulators (the extra `simulators`, and ngspice)
and of any tables that are given.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest.mock import patch

import cases
import harness
import numpy as np
from torch import Tensor

from asktell.surrogates.gp import effort
from asktell.surrogates.gp.effort import Effort
from asktell.surrogates.gp.kernels import Deep
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.priors import Prior
from asktell.surrogates.gp.profiles import PROFILES
from asktell.surrogates.gp.spec import Spec
from asktell.surrogates.gp.validation import Folds
from asktell.surrogates.gp.warps import OutputWarp


class Switch(NamedTuple):
    """What to put in place of some names under `asktell.surrogates`, and the kinds of data that it is tried on."""

    changes: dict[str, Any]
    kinds: str = "real"


def _efforts(change: Callable[[Effort], dict[str, Any]]) -> dict[str, Any]:
    return {"gp.effort._SAMPLING": {runs: row._replace(**change(row)) for runs, row in effort._SAMPLING.items()}}


def _held(name: str, value: float) -> dict[str, Any]:
    """The deep kernel with its hyperparameters of this `name` held at `value`."""

    class Held(Deep):
        def __init__(self, *given: Any) -> None:
            super().__init__(*given)
            self.priors[name] = Prior(self.priors[name].size, value, 1, value, value)

    return {"default.Deep": Held}


def _specs(**changes: Any) -> dict[str, Any]:
    return {"default.Spec": lambda *given, **options: Spec(*given, **options | changes)}


class _Unweighted(GPPosterior):
    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        for weights in self.weights, self._leading_weights:
            weights.fill_(1 / len(weights))


def _unlevelled(warp: OutputWarp, h: Tensor) -> tuple[Tensor, Tensor]:
    with patch("asktell.surrogates.gp.warps._FURTHEST", 300):
        return _INVERSE(warp._replace(error=0.0), h)


def _at_random(surface: Any, position: Tensor, size: int) -> Tensor:
    keys = position.new_tensor(np.stack([rng.random(surface._observed.y.shape[1]) for rng in surface._streams]))
    return (keys - surface._observed.counted).topk(size, largest=False).indices


_INVERSE, _SEEN = OutputWarp.inverse, Folds.seen
SWITCHES = {
    "Hidden layers": Switch(_efforts(lambda _: {"layers": 0})),
    "Input warps": Switch(_held("warp", 0)),
    "Output warp": Switch(_specs(warped=False), "real skewed"),
    "Levelling off the warp's inverse": Switch({"gp.warps.OutputWarp.inverse": _unlevelled}, "real skewed"),
    "Rough part": Switch(_held("rough variance", -40)),
    "Rational quadratic, for a Gaussian": Switch({"gp.kernels.Deep._SMOOTH": PROFILES["gaussian"]}),
    "Sampling, for as many steps of descent": Switch(
        _efforts(lambda row: {"descent": row.descent + row.steps, "steps": 0})
    ),
    "Two thirds of the chains": Switch(
        _efforts(lambda row: {"chains": max(row.chains // 3, 2), "kept": max(row.kept // 3, 2)})
    ),
    "A fold that each chain does not see": Switch({"gp.validation.Folds.seen": lambda *given: _SEEN(*given) | True}),
    "Starts from short length scales": Switch({"gp.fitting._short_start": lambda _: 0}, "real asked"),
    "Neighbours in a step's batch": Switch({"gp.sampler._Surface._batch": _at_random}, "large"),
    "A falling rate, on changing batches": Switch(
        {"gp.effort.Effort.settles": property(lambda row: not row.steps)}, "large"
    ),
    "The chains' weights, and dropping by them": Switch({"gp.fitting.GPPosterior": _Unweighted}),
    "Averaging a chain's states": Switch({"gp.sampler._AVERAGED": 1}),
    "Dropping the chains of least weight": Switch(_efforts(lambda row: {"kept": row.chains})),
    "Keeping the rough part from noise": Switch({"gp.kernels.Deep.penalty": lambda *_: 0.0}, "real noisy"),
    "A nugget that varies": Switch(_specs(uneven_noise=0), "real noisy"),
    "Nugget as unresolved detail": Switch({"core.wrappers.detail_share": lambda *_: 0.0}),
    "Grids: a stationary kernel": Switch({"default.shortest_lengths": lambda data: np.zeros(data.X.shape[1])}, "grid"),
    "Grids: the tolerance": Switch(_specs(tolerance=0.0), "grid"),
    "No warp of a few values": Switch({"default._FEW_VALUES": 0}, "steps"),
    "Discontinuities: cuts": Switch({"discontinuities.search_cuts": lambda *_: None}, "real steps"),
    "Discontinuities: boundaries": Switch({"discontinuities._may_curve": lambda _: False}, "real steps"),
    "Exploring beside a discontinuity": Switch({"discontinuities.sided._EXPLORATION": 0.0}, "asked"),
    "Restarts as the runs grow": Switch({"gp.effort._RESTART": 10.0, "gp.effort._LATER_RESTART": 10.0}, "asked"),
    "Restarts at a surprise": Switch({"gp.fitting._SURPRISE": np.inf}, "asked"),
}


def trial(case: cases.Case, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    warnings.simplefilter("ignore")
    results = {}
    for name, switch in {"": Switch({}, case.kind), **{name: SWITCHES[name] for name in names}}.items():
        if case.kind in switch.kinds.split():
            with ExitStack() as patches:
                for target, value in switch.changes.items():
                    patches.enter_context(patch(f"asktell.surrogates.{target}", value))
                results[name] = cases.judge(case)
    return results


def change(results: dict[cases.Case, dict], name: str, kind: str, score: int) -> tuple[float, float]:
    """The mean rise in a log score without a part, in percent, and its standard error over the problems."""
    by_problem: dict[str, list[float]] = {}
    for case, found in results.items():
        if case.kind == kind and name in found:
            without, whole = (max(found[key][score], 1e-4) for key in (name, ""))  # no simulator is more exact
            by_problem.setdefault(case.problem, []).append(100 * np.log(without / whole))
    means = [np.mean(each) for each in by_problem.values()]
    return np.mean(means), np.std(means) / np.sqrt(max(len(means) - 1, 1))


def row(results: dict[cases.Case, dict], name: str) -> list[str]:
    kinds = dict.fromkeys(case.kind for case, found in results.items() if name in found)
    real = ["", "", ""]
    if kinds.pop("real", True) is None:
        covered = np.mean([found[name][2] for case, found in results.items() if case.kind == "real" and name in found])
        real = [*("{:+.1f} ± {:.1f}".format(*change(results, name, "real", k)) for k in (0, 1)), f"{covered:.0%}"]
    others = {kind: change(results, name, kind, 1)[0] for kind in kinds}
    return [name, *real, ", ".join(f"{kind} {rise:+.0f}" for kind, rise in others.items() if abs(rise) >= 2.5)]


def main() -> None:
    parser = harness.parser(__doc__)
    cases.add_options(parser)
    parser.add_argument("--only", default="", help="the parts whose names hold this text; the docs are left alone")
    parser.add_argument("--tables-only", action="store_true", help="leave out the six simulators")
    parser.add_argument("--sizes", type=int, nargs="+", default=[30, 100, 300], help="of the real studies")
    parser.add_argument("--seeds", type=int, default=3, help="for the other data")
    options = parser.parse_args()
    seed, names = options.first_seed, tuple(name for name in SWITCHES if options.only in name)
    tables = options.tables if options.tables_only else cases.record_simulators() + options.tables
    studies = cases.real(tables, options.sizes, range(seed, seed + 1))
    studies += cases.synthetic(range(seed, seed + options.seeds))
    studies = [case for case in studies if any(case.kind in SWITCHES[name].kinds.split() for name in names)]
    studies = studies[:2] if options.quick else sorted(studies, key=lambda case: -case.size)
    results = harness.parallel(trial, [(case, names) for case in studies], options)
    results = {case: found for (case, _), found in results.items()}
    header = ["Without", "Real runs: error", "CRPS", "In the 95% interval", "Other data: CRPS"]
    options.quick |= bool(options.only)
    harness.publish(harness.table(header, [row(results, name) for name in names]), "accuracy.md", "ablation", options)


if __name__ == "__main__":
    main()
