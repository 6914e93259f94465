"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _loop_of_a_run() -> list[sa.schema.SchemaItem]:
    run = sa.ForeignKey("loopmonitor_runs.id", ondelete="CASCADE")
    return [
        sa.Column("run_id", sa.Integer, run, primary_key=True),
        sa.Column("loop", sa.Text, primary_key=True),
    ]


def _required(**types: type[sa.types.TypeEngine]) -> list[sa.schema.SchemaItem]:  # type: ignore[type-arg]
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def _optional(**types: type[sa.types.TypeEngine]) -> list[sa.schema.SchemaItem]:  # type: ignore[type-arg]
    return [sa.Column(name, kind) for name, kind in types.items()]


def upgrade() -> None:
    op.create_table(
        "loopmonitor_jobs", sa.Column("name", sa.Text, primary_key=True), *_required(first_seen=sa.DateTime)
    )
    op.create_table(
        "loopmonitor_runs",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(job=sa.Text, due=sa.DateTime, started_by=sa.Text),
        *_required(window_start=sa.DateTime, window_end=sa.DateTime, finished=sa.DateTime),
        *_required(loops=sa.Integer, faulty=sa.Integer, stale=sa.Boolean, attempts=sa.Integer),
        *_optional(score=sa.Integer, folder=sa.Text, error=sa.Text, document=sa.LargeBinary),
        sa.UniqueConstraint("job", "due", name="loopmonitor_one_run_a_period"),
    )
    op.create_table(
        "loopmonitor_readings",
        *_loop_of_a_run(),
        *_required(area=sa.Text, criticality=sa.Integer, diagnosis=sa.Text, estimated=sa.Boolean),
        *_optional(score=sa.Integer, variability=sa.Double, travel=sa.Double),
        *_optional(kc=sa.Double, ti_s=sa.Double, td_s=sa.Double, faults=sa.JSON),
    )
    op.create_table("loopmonitor_keeps", *_loop_of_a_run(), *_required(by_analysis=sa.LargeBinary))
    op.create_table(
        "loopmonitor_notes",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(loop=sa.Text, text=sa.Text, author=sa.Text, at=sa.DateTime),
        *_optional(code=sa.Text, until=sa.DateTime, ended=sa.DateTime),
    )
    op.create_table(
        "loopmonitor_outbox",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(job=sa.Text, due=sa.DateTime, courier=sa.Text, created=sa.DateTime),
        *_required(pending=sa.JSON, refused=sa.JSON, attempts=sa.Integer),
        *_optional(next_try=sa.DateTime, error=sa.Text, body=sa.LargeBinary),
    )
