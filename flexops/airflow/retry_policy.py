"""`Retries` in Airflow's terms. It asks a policy only about an error, never about a lost worker."""

from dataclasses import dataclass
from typing import Any

from airflow.sdk import RetryDecision, RetryPolicy

from flexops.airflow.retries import Retries


def retrying(retries: Retries) -> dict[str, Any]:
    """A task's settings."""
    return {"retries": retries.at_most, "retry_delay": retries.pause, "retry_policy": _AfterError(retries)}


@dataclass(frozen=True)
class _AfterError(RetryPolicy):
    retries: Retries

    def evaluate(
        self, exception: BaseException, try_number: int, max_tries: int, context: object = None
    ) -> RetryDecision:
        if self.retries.is_error_final(try_number, max_tries):
            return RetryDecision.fail("The retries that are left are for lost workers.")
        return RetryDecision.default()
