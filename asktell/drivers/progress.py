"""What the user sees while a study runs: a bar, or plain lines in a log file, and a live plot in a notebook."""

import io
import math
import sys
import time
from collections.abc import Callable
from typing import Any

from asktell.designer import Designer, engine_of
from asktell.errors import InputError, MissingExtraError
from asktell.waiting import is_watched

LOG_INTERVAL = 10.0  # seconds
PLOT_INTERVAL = 2.0


class Progress:
    """Writes to stderr, unless it is not `shown`."""

    def __init__(self, budget: float, unit: str, *, shown: bool) -> None:
        self._budget, self._unit = budget, unit
        self._shown = shown and sys.stderr is not None
        self._live = self._shown and is_watched()
        self._bar: Any = None
        self._line = self._logged = ""
        self._logged_at = -math.inf

    def show(self, finished: float, failed: int, started: int, queued: list[str], error: float | None) -> None:
        """`queued` has the reason for each of the `started` runs that is still waiting for its turn."""
        details = f"{failed} failed, {max(0, started - len(queued))} running"
        if queued:
            reasons = ", ".join(sorted(set(queued) - {"", "None"}))
            details += f", {len(queued)} queued" + (f" ({reasons})" if reasons else "")
        details += "" if error is None else f", error {error:.3g}"
        self._line = f"{finished:.10g}/{self._budget:.10g} {self._unit}, {details}"
        if self._live:
            from tqdm import tqdm

            if self._bar is None:
                unit = "run" if self._unit == "runs" else ""
                self._bar = tqdm(total=self._budget, initial=finished, unit=unit, dynamic_ncols=True, smoothing=0)
            self._bar.n = round(finished, 6)
            self._bar.set_postfix_str(details)
        elif time.monotonic() - self._logged_at >= LOG_INTERVAL:
            self._log()

    def say(self, text: str) -> None:
        if not self._shown:
            return
        try:
            if self._bar is not None:
                self._bar.write(text, file=sys.stderr)
            else:
                print(time.strftime("%Y-%m-%d %H:%M:%S"), text, file=sys.stderr, flush=True)
        except OSError:  # a closed pipe is no reason to stop a study
            self._shown = False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        else:
            self._log()

    def _log(self) -> None:
        if self._line != self._logged:
            self._logged, self._logged_at = self._line, time.monotonic()
            self.say(self._line)


class LivePlot:
    """`designer.plot()` in one notebook output, redrawn for at most a fifth of the time."""

    def __init__(self, designer: Designer, say: Callable[[str], None]) -> None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if getattr(shell, "kernel", None) is None:
            raise InputError("plot=True needs a Jupyter notebook. Elsewhere, call `designer.plot()` after the run.")
        try:
            import matplotlib  # noqa: F401
        except ImportError as error:
            raise MissingExtraError.of("The live plot", "matplotlib", "plot") from error
        self._designer = designer
        self._say = say
        self._handle: Any = None
        self._drawn: object = None
        self._due = -math.inf

    def show(self, *, last: bool) -> None:
        started, table = time.monotonic(), engine_of(self._designer).study.table()
        if table is self._drawn or (started < self._due and not last):
            return
        try:
            self._draw()
        except Exception as error:  # a picture is no reason to stop a study
            self._say(f"The plot cannot be drawn: {error}")
        self._drawn = table
        self._due = time.monotonic() + max(PLOT_INTERVAL, 4 * (time.monotonic() - started))

    def _draw(self) -> None:
        from IPython.display import Image, display
        from matplotlib import pyplot

        figure, picture = self._designer.plot(), io.BytesIO()
        pyplot.close(figure)  # or the notebook would show it again when the cell ends
        figure.savefig(picture, format="png")
        if self._handle is None:
            self._handle = display(Image(picture.getvalue()), display_id=True)
        else:
            self._handle.update(Image(picture.getvalue()))
