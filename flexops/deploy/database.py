"""Making Airflow's database ready, once it is migrated: `python -m flexops.deploy.database`."""

import json

from airflow.utils.session import create_session
from sqlalchemy import JSON, Text, cast, column, select, table, update
from sqlalchemy.orm import Session

_MOVED = {
    '"flexops.orchestration.deadline.Gate"': '"flexops.airflow.deadline.GateDeadline"',
    '"reference_type": "Gate"': '"reference_type": "GateDeadline"',
    '"flexops.orchestration.deadline.warn_of_gate"': '"flexops.airflow.deadline.warn_of_gate"',
}
_HOLDERS = (("deadline_alert", "reference"), ("deadline_alert", "callback_def"), ("callback", "data"))


def rewrite_moved_paths(session: Session) -> None:
    """Those that the first release left with its gates' deadlines."""
    for name, field in _HOLDERS:
        rows = table(name, column("id"), stored := column(field, JSON))
        is_old = cast(stored, Text).contains("flexops.orchestration")
        for id, value in session.execute(select(rows.c.id, stored).where(is_old)).all():
            text = json.dumps(value)
            for old, new in _MOVED.items():
                text = text.replace(old, new)
            session.execute(update(rows).where(rows.c.id == id).values({field: json.loads(text)}))


if __name__ == "__main__":
    with create_session() as opened:
        rewrite_moved_paths(opened)
