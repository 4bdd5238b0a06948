"""The day-ahead steps, to play here or as a program that takes a run's key, a fault and two steps."""

import itertools
import os
import resource
import signal
import sys
import time
from datetime import timedelta
from functools import partial

import numpy as np
from scipy import sparse

from flexops.core.errors import FlexopsError
from flexops.core.time import Clock
from flexops.pipeline.day_ahead import inputs, plans, reserve
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.key import RunKey
from flexops.pipeline.run import open_run
from flexops.solver.backend import OutOfTimeError
from flexops.solver.linear import CompressedRows, Matrices
from flexops.solver.optimiser import Optimiser

STEPS = {
    "ingest": inputs.ingest,
    "validate": inputs.validate,
    "baseline": plans.baseline,
    "curves": lambda run: [plans.curve(run, window.id) for window in run.site.flexibility.windows],
    "offer": plans.offer,
    "submit": lambda run: send(run, "curves"),
    "reserve": reserve.offer_reserve,
    "submit_reserve": lambda run: send(run, "reserve"),
}


def play(run, first="baseline", last="submit_reserve"):
    names = list(STEPS)
    return {name: STEPS[name](run) for name in names[names.index(first) : names.index(last) + 1]}


def market_split():
    """Cornuéjols and Dawande's puzzle, which at this size keeps any solver busy for hours."""
    weights = np.random.default_rng(0).integers(100, size=(7, 60)).astype(float)
    halves = weights.sum(axis=1) // 2
    return Matrices(
        [CompressedRows.of(sparse.csr_array(weights))],
        halves,
        halves,
        np.zeros(60),
        np.ones(60),
        np.ones(60, bool),
    )


def hard_solves():
    """Each model's first solve is real. After that, the solver gets the puzzle for as long as it may take.

    The run's clock counts only that time, so that a busy machine misses no gate.
    """
    real, spent = Optimiser.minimise, []

    def minimise(self, objective, effort, *more, **named):
        if not hasattr(self, "solved"):
            self.solved = True
            return real(self, objective, effort, *more, **named)
        print("solving", flush=True)
        began = time.monotonic()
        self.backend.search(market_split(), np.zeros(60), None, 0, effort.seconds)
        spent.append(time.monotonic() - began)
        raise OutOfTimeError

    Optimiser.minimise = minimise
    start = RunKey.model_validate_json(sys.argv[1]).at
    Clock.now = lambda _: start + timedelta(seconds=sum(spent))


def torn_write(number):
    """The kernel cuts a file short at 200 bytes, and the process dies on the spot."""
    real, opened = os.replace, itertools.count(2)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))

    def replace(*paths):
        real(*paths)
        if next(opened) == number:
            limit()

    signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    os.replace = replace
    if number == 1:
        limit()


def on_cue():
    print("ready", flush=True)
    input()


FAULTS = {
    "none": lambda: None,
    "hard solves": hard_solves,
    **{f"write {number} torn": partial(torn_write, number) for number in range(1, 5)},
    "on cue": on_cue,
}

if __name__ == "__main__":
    key, fault, *span = sys.argv[1:]
    FAULTS[fault]()
    try:
        play(open_run(RunKey.model_validate_json(key)), *span)
    except FlexopsError as error:
        sys.exit(str(error))
