"""The demo's OPC UA server with one loop. It scans only when it is read, so load cannot change a test."""

import asyncio
import math
import threading

import tomli_w

from loopmonitor.control import PID, Model
from loopmonitor.simulation import Loop, Sensor, SteppedPlant
from loopmonitor_demo._server import PlantServer
from tcp_relay import free_port

NAME = "FIC1"
PROCESS = Model(1.5, [20], 4)
# The controller is too weak to move OP, which therefore shows what was last written.
QUIET = Loop(PROCESS, PID(1e-9, 20), op=47.0, sensor=Sensor(0.02))


class ScriptedPlant(SteppedPlant):
    """Calls `events[n](plant)` at the end of its nth scan in manual."""

    def __init__(self, loop, events=(), seed=0):
        super().__init__({NAME: loop}, 1.0, seed=seed)
        self.state, self.events = self.loops[NAME], dict(events)
        self.manual_scans, self.ops, self.halted = 0, [], False

    def step(self):
        if self.halted:
            return
        super().step()
        self.ops.append(self.state.op)
        if not self.state.auto:
            self.manual_scans += 1
            self.events.get(self.manual_scans, lambda _: None)(self)


class LockstepServer:
    def __init__(self):
        self.port = free_port()
        self.server = PlantServer(ScriptedPlant(QUIET), self.port, math.inf, {})
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.run(self.server.__aenter__())

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def load(self, plant):
        """Serve a fresh plant, and return it."""
        self.server.plant, self.server.writes = plant, 0
        self.server._beats.clear()
        self.scan()
        return plant

    def scan(self, count=1):
        for _ in range(count):
            self.run(self.server._scan(0.0))

    def shown(self, role):
        """A tag as a client would read it."""
        return self.server._server.read_attribute_value(self.server._nodes[NAME, role]).Value.Value

    def stop(self):
        self.run(self.server.__aexit__())
        self._loop.call_soon_threadsafe(self._loop.stop)


def write_config(folder, port, tables=None, loop=None, **changes):
    """A plant.toml that allows a test of the loop. A key that is changed to None is left out."""
    autotune = {
        "allow_writes": True,
        "op_limits": [30, 70],
        "pv_band": [40, 60],
        "time_limit_s": 900,
        "manual_value": "MAN",
        "heartbeat_tag": f"{NAME}.HEARTBEAT",
        "stale_s": 60,
    } | changes
    table = {role: f"{NAME}.{role.upper()}" for role in ("pv", "sp", "op", "mode")} | (loop or {})
    table["autotune"] = {key: value for key, value in autotune.items() if value is not None}
    source = {"connector": "opcua", "url": f"opc.tcp://127.0.0.1:{port}"}
    document = {"sources": {"dcs": source}, "loops": {NAME: table}} | (tables or {})
    (folder / "plant.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
