"""What flexops adds to Airflow itself."""

from airflow.plugins_manager import AirflowPlugin

from flexops.orchestration.deadline import Gate


class FlexopsPlugin(AirflowPlugin):
    name = "flexops"
    deadline_references = [Gate]  # noqa: RUF012
