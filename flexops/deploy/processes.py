"""Child processes that are watched while they run, and that never outlive the command."""

import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from flexops.core.errors import FlexopsError
from flexops.deploy.home import Home

GRACE_SECONDS = 5
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 2, 60
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_LINES_SHOWN = 15


class _Child(NamedTuple):
    process: subprocess.Popen[bytes]
    started: float
    pause_seconds: int
    """From its start until another may take its place."""


class Processes:
    def __init__(self, environment: Mapping[str, str], log_of: Callable[[str], Path | None]) -> None:
        """A child's output is added to the log of its name, or else goes where ours does."""
        self._environment, self._log_of = environment, log_of
        self._running: dict[str, _Child] = {}
        self._descendants: set[psutil.Process] = set()

    def start(self, name: str, command: Sequence[str], pass_fds: Sequence[int] = ()) -> None:
        now, pause, last = time.monotonic(), _FIRST_PAUSE_SECONDS, self._running.get(name)
        if last and now - last.started < 2 * _LONGEST_PAUSE_SECONDS:
            pause = min(2 * last.pause_seconds, _LONGEST_PAUSE_SECONDS)
        with log.open("ab") if (log := self._log_of(name)) else nullcontext() as output:
            process = subprocess.Popen(
                command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=pass_fds,
                # Ctrl+C then reaches only us, and is not mistaken for a child's death.
                start_new_session=True,
            )
        self._running[name] = _Child(process, now, pause)

    def keep_running(self, name: str, command: Sequence[str]) -> int | None:
        """Start it, or start it again after a pause that doubles. Give the status of one that it replaces."""
        last = self._running.get(name)
        if last and (last.process.poll() is None or time.monotonic() - last.started < last.pause_seconds):
            return None
        self.start(name, command)
        return last.process.returncode if last else None

    def wait(self, name: str) -> int:
        status = self._running[name].process.wait()
        del self._running[name]
        return status

    def run(self, name: str, command: Sequence[str]) -> None:
        self.start(name, command)
        if status := self.wait(name):
            raise self.failure(name, status)

    def check(self) -> None:
        """Raise if a child has ended."""
        self._note_descendants()
        for name, child in self._running.items():
            if (status := child.process.poll()) is not None:
                raise self.failure(name, status)

    def failure(self, name: str, status: int) -> FlexopsError:
        log = self._log_of(name)
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-_LINES_SHOWN:]) if log else ""
        return FlexopsError(f"{tail}\n\nAirflow's {name} stopped with status {status}. Its log is {log}.")

    def stop(self) -> None:
        """Ask all to stop, then insist."""
        give_up = time.monotonic() + GRACE_SECONDS
        for child in self._running.values():
            child.process.terminate()
        for child in self._running.values():
            try:
                child.process.wait(max(give_up - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                child.process.kill()
                child.process.wait()

    def stop_with_descendants(self) -> None:
        """A task that is cut short runs again after the next start."""
        self._note_descendants()
        self.stop()
        for straggler in self._descendants:
            with suppress(psutil.Error):
                straggler.kill()

    def _note_descendants(self) -> None:
        # Once a component dies its workers have no parent to be found by, so they are noted beforehand.
        self._descendants = {process for process in self._descendants if process.is_running()}
        for child in self._running.values():
            if child.process.poll() is None:
                with suppress(psutil.Error):
                    self._descendants.update(psutil.Process(child.process.pid).children(recursive=True))


@contextmanager
def supervised(home: Home, environment: Mapping[str, str]) -> Iterator[Processes]:
    """Within this, SIGTERM and a closed terminal act as Ctrl+C does. On leaving, every child is stopped."""
    processes = Processes(environment, home.log)
    before = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    for number in _STOP_SIGNALS:
        # Under nohup, a closed terminal is meant to be ignored.
        if number != signal.SIGHUP or before[number] != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    try:
        yield processes
    finally:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        processes.stop_with_descendants()
        for number, handler in before.items():
            signal.signal(number, handler)
