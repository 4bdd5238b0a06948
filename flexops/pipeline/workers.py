"""Steps side by side, outside Airflow."""

from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context


def workers(jobs: int) -> Executor:
    # polars and HiGHS both hang in a forked process.
    return ProcessPoolExecutor(jobs, get_context("spawn")) if jobs > 1 else ThreadPoolExecutor(1)
