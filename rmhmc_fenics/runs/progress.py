"""Showing how far a run is: a bar for a person, an occasional line for a log."""

import sys
import time

from tqdm import tqdm

_FIRST_LINE_SECONDS = 10.0  # a shorter run writes only its last line; then the gaps double
_LONGEST_SILENCE = 300.0  # seconds: the length of a long job's log against news of it
_LONGEST_SILENCE_IN_SETUP = 30.0  # shorter, since a set-up has no bar and no estimate of its end


class Progress:
    """The display of a run's progress in transitions. Make it `visible` on one rank only."""

    def __init__(self, name: str, visible: bool) -> None:
        self._name, self._visible = name, visible
        self._first = self._done = self._total = 0
        self._began = time.monotonic()
        self._next_line = _FIRST_LINE_SECONDS
        self._phase, self._accepted, self._seen, self._ess = "", 0, 0, ""
        self._bar: tqdm | None = None

    def note_setup(self, piece: str, solves: int) -> None:
        """Say now and then where a long set-up is."""
        if self._visible and (elapsed := time.monotonic() - self._began) >= self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE_IN_SETUP)
            waited = tqdm.format_interval(elapsed)
            line = f"{self._name}: set-up, {piece}, {solves} PDE solves, {waited} so far"
            print(line, file=sys.stderr, flush=True)

    def start_at(self, done: int) -> None:
        """Start the clock, with this many transitions from earlier calls."""
        self._first = self._done = done
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_SECONDS
        if self._visible and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._bar = tqdm(desc=self._name, initial=done, file=sys.stderr)

    def aim_at(self, total: int) -> None:
        """Say how many transitions are expected now."""
        self._total = max(total, self._done)
        if self._bar is not None:
            self._bar.total = self._total

    def note_ess(self, ess: float, wanted: float) -> None:
        """Show the ESS from now on."""
        self._ess = f", ESS {ess:.0f} of {wanted:.0f}"
        if self._bar is not None and self._seen:
            self._bar.set_postfix_str(self._status())

    def update(self, phase: str, accepted: bool) -> None:
        """Count one transition."""
        if phase != self._phase:
            self._phase, self._accepted, self._seen = phase, 0, 0
        self._done += 1
        self._seen += 1
        self._accepted += accepted
        if self._bar is not None:
            self._bar.set_postfix_str(self._status(), refresh=False)
            self._bar.update()
        elif self._visible and (elapsed := time.monotonic() - self._began) >= self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            left = elapsed * (self._total - self._done) / (self._done - self._first)
            self._line(f"{tqdm.format_interval(left)} left")

    def close(self) -> None:
        """End the bar, or write the last line."""
        if self._bar is not None:
            self._bar.close()
        elif self._visible and self._seen:
            self._line(f"took {tqdm.format_interval(time.monotonic() - self._began)}")

    def _status(self) -> str:
        return f"{self._phase}, acceptance {self._accepted / self._seen:.2f}{self._ess}"

    def _line(self, timing: str) -> None:
        line = f"{self._name}: {self._done}/{self._total}, {self._status()}, {timing}"
        print(line, file=sys.stderr, flush=True)
