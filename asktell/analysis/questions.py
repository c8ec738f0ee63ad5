"""The question that a study's criterion asks, if it asks one, and how precisely the runs so far answer it."""

from contextlib import suppress
from typing import Any

import numpy as np

from asktell.analysis.answer import Answer
from asktell.analysis.calibration import Calibrated, calibrate, rough_precision
from asktell.analysis.diagnostics import diagnose
from asktell.analysis.optimum import optimum
from asktell.analysis.pareto import front_of
from asktell.analysis.probability import Chance, probability
from asktell.analysis.snapshot import Snapshot
from asktell.criteria import Calibration, Pareto, Probability, Robust
from asktell.errors import InputError, NoDataError
from asktell.inference.events import Event
from asktell.study import Formula
from asktell.study.telling.observations import observations_of


def chance_of(
    snapshot: Snapshot,
    below: Any,
    above: Any,
    output: str | None,
    rough: bool = False,
    noise: bool = False,
    failures: bool = False,
) -> Chance:
    """Of the event given, or else of the criterion's."""
    if below is None and above is None and isinstance(question := snapshot.criterion, Probability):
        below, above, output = question.below, question.above, output or question.output
    return probability(snapshot, Event(below, above), snapshot.index(output, "probability"), rough, noise, failures)


def calibrated(snapshot: Snapshot, observed: Any, noise: Any, known: Any, discrepancy: bool) -> Calibrated:
    """To the measurements given, or else to the criterion's."""
    if observed is None and isinstance(question := snapshot.criterion, Calibration):
        observed, discrepancy = question.observed, discrepancy or question.discrepancy
        noise = question.noise if noise is None else noise
        known = question.known if known is None else {**(question.known or {}), **known}
    if observed is None:
        raise InputError("A calibration needs what was observed. Give the measurements.")
    return calibrate(snapshot, observations_of(observed, noise, known, snapshot.settings), bool(discrepancy))


def asked(snapshot: Snapshot) -> Answer | None:
    """The answer to the criterion's question, if it has one and the runs can give it."""
    if not snapshot.settings.space.missing:
        with suppress(NoDataError):
            if isinstance(snapshot.criterion, Probability):
                return chance_of(snapshot, None, None, None)
            if isinstance(snapshot.criterion, Calibration):
                return calibrated(snapshot, None, None, None, False)
            if isinstance(snapshot.criterion, Pareto):
                return front_of(snapshot)
            if isinstance(snapshot.criterion, Robust):
                return optimum(snapshot)
    return None


def precision_of(snapshot: Snapshot) -> tuple[float, float]:
    """What `target_error` goes by, and the share of the space that this leaves out.

    It is the answer's `precision`, which covers all of it, or with no question the worst told output's relative error.
    """
    if isinstance(question := snapshot.criterion, Probability):
        return chance_of(snapshot, None, None, None, rough=True).precision, 0.0
    if isinstance(question, Calibration):
        observations = observations_of(question.observed, question.noise, question.known, snapshot.settings)
        return rough_precision(snapshot, observations, question.discrepancy), 0.0
    diagnosis, told = diagnose(snapshot), [not isinstance(kind, Formula) for kind in snapshot.settings.kinds]
    return float(np.ravel(diagnosis.relative_error)[told].max()), float(np.nanmax(np.ravel(diagnosis.left_out)[told]))
