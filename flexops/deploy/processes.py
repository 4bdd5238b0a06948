"""Child processes that are watched while they run, and that never outlive the command."""

import signal
import subprocess
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import psutil

from flexops.core.errors import FlexopsError
from flexops.deploy.home import Home

GRACE_SECONDS = 5
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_LINES_SHOWN = 15


def start_child(
    command: Sequence[str], environment: Mapping[str, str], log: Path | None, pass_fds: Sequence[int] = ()
) -> subprocess.Popen[bytes]:
    """Its output is added to the log, or else goes where ours does."""
    with log.open("ab") if log else nullcontext() as output:
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            pass_fds=pass_fds,
            # Ctrl+C then reaches only us, and is not mistaken for a child's death.
            start_new_session=True,
        )


def stop_children(children: Collection[subprocess.Popen[bytes]]) -> None:
    """Ask all to stop, then insist."""
    give_up = time.monotonic() + GRACE_SECONDS
    for child in children:
        child.terminate()
    for child in children:
        try:
            child.wait(max(give_up - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


class Processes:
    def __init__(self, home: Home, environment: Mapping[str, str]) -> None:
        self._home, self._environment = home, environment
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._descendants: set[psutil.Process] = set()

    def start(self, name: str, command: Sequence[str], pass_fds: Sequence[int] = ()) -> None:
        """Start a child whose output goes to the log of this name."""
        self._running[name] = start_child(command, self._environment, self._home.log(name), pass_fds)

    def wait(self, name: str) -> int:
        status = self._running[name].wait()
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
            if (status := child.poll()) is not None:
                raise self.failure(name, status)

    def failure(self, name: str, status: int) -> FlexopsError:
        log = self._home.log(name)
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-_LINES_SHOWN:])
        return FlexopsError(f"{tail}\n\nAirflow's {name} stopped with status {status}. Its log is {log}.")

    def stop(self) -> None:
        """A task that is cut short runs again after the next start."""
        self._note_descendants()
        stop_children(self._running.values())
        for straggler in self._descendants:
            with suppress(psutil.Error):
                straggler.kill()

    def _note_descendants(self) -> None:
        # Once a component dies its workers have no parent to be found by, so they are noted beforehand.
        self._descendants = {process for process in self._descendants if process.is_running()}
        for child in self._running.values():
            if child.poll() is None:
                with suppress(psutil.Error):
                    self._descendants.update(psutil.Process(child.pid).children(recursive=True))


@contextmanager
def supervised(home: Home, environment: Mapping[str, str]) -> Iterator[Processes]:
    """Within this, SIGTERM and a closed terminal act as Ctrl+C does. On leaving, every child is stopped."""
    processes = Processes(home, environment)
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
        processes.stop()
        for number, handler in before.items():
            signal.signal(number, handler)
