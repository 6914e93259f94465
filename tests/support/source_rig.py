"""What the connectors' tests share: making a connector, and a small plant to audit through each of them."""

import json
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from loopmonitor import Plugins, Source, audit
from loopmonitor.simulation import random_case
from loopmonitor.testing.connectors import START_S

STEP_S = 5.0
LOOPS = {"FIC101": "sticky", "FIC102": "healthy", "FIC103": "manual"}


def connector_for(kind, /, zone="UTC", folder=Path(), **keys):
    [connector] = [c for c in Plugins().collect("register_connectors") if c.name == kind]
    return connector(Source("historian", kind, connector.Settings(**keys), folder=folder, timezone=zone))


def utc(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def naive(seconds, zone=UTC):
    return datetime.fromtimestamp(seconds, zone).replace(tzinfo=None, fold=0)


@cache
def plant():
    """Each tag's (time, value) pairs, over three hours."""
    tags = {}
    for name, fault in LOOPS.items():
        case = random_case(3, fault, "flow", duration_s=3 * 3600, sample_time_s=STEP_S)
        for tag, values in case.simulate().to_frame(name).items():
            tags[tag] = [(START_S + STEP_S * i, value) for i, value in enumerate(values.tolist())]
    return tags


def plant_rows():
    return [(tag, time, value) for tag, points in plant().items() for time, value in points]


def verdicts(document):
    """What must not depend on where the data was kept."""
    return {
        loop["name"].upper(): (loop["status"], loop["diagnosis"], loop["score"], *_rounded(loop["metrics"]))
        for loop in document["loops"]
    }


def _rounded(metrics):
    keys = ("good_fraction", "auto_fraction", "harris_index", "oscillation_period_s")
    return [None if metrics.get(key) is None else float(f"{metrics[key]:.3g}") for key in keys]


def csv_verdicts(folder):
    path = folder / "export.csv"
    lines = (f"{tag},{utc(time).isoformat()},{value}\n" for tag, time, value in plant_rows())
    path.write_text("tag,time,value\n" + "".join(lines), encoding="utf-8")
    found = verdicts(audit(path, charts=False).to_json())
    assert {name: verdict[0] for name, verdict in found.items()} == dict.fromkeys(LOOPS, "ok")
    assert len({verdict[1] for verdict in found.values()}) > 1
    return found


def write_toml(path, tables):
    """`tables` maps a heading, such as `sources.plc`, to its keys."""

    def spell(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {spell(item)}" for key, item in value.items()) + " }"
        return json.dumps(value)

    parts = [
        f"[{name}]\n" + "".join(f"{k} = {spell(v)}\n" for k, v in keys.items())
        for name, keys in tables.items()
    ]
    path.write_text("\n".join(parts), encoding="utf-8")
    return path
