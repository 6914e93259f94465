"""Runs `loopmonitor run --due` in a fork for each line of input, and has the kernel kill it part way.

A line gives the time, where to start counting (`start` or `save`), and the CPU seconds until the kill, or 0.
The answer is the fork's pid, and then whether it was killed and the CPU seconds from each of the two places.
SIGPROF ends a process as abruptly as SIGKILL, and counts CPU time, which a loaded machine does not change.
"""

import gc
import os
import signal
import sys
import time
from datetime import datetime

from loopmonitor._service import _scheduler, _time  # noqa: F401
from loopmonitor._store import Store
from service_rig import Plant

plant = Plant(sys.argv[1])
plant.faults = {}
_time.time = lambda: plant.time.timestamp()
# Whatever is imported or compiled on first use is done here, once.
warm = Plant(plant.folder / "warm")
warm.folder.mkdir()
warm.write()("run", "--once")
warm("preview", "--out", warm.folder)
gc.freeze()

for line in sys.stdin:
    moment, place, seconds = line.split()
    plant.time = datetime.fromisoformat(moment)
    if pid := os.fork():
        status = os.waitpid(pid, 0)[1]
        print("killed" if os.WIFSIGNALED(status) else f"exit {os.WEXITSTATUS(status)}", flush=True)
        continue
    began = {}

    def mark(here, began=began, place=place, seconds=seconds):
        began[here] = time.process_time()
        if here == place:
            signal.setitimer(signal.ITIMER_PROF, float(seconds))

    def save(*arguments, save=Store.save):
        mark("save")
        return save(*arguments)

    Store.save = save
    print(os.getpid(), flush=True)
    mark("start")
    try:
        plant("run", "--due")
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(*(time.process_time() - began.get(here, 0) for here in ("start", "save")), end=" ", flush=True)
        os._exit(0)
    finally:
        sys.excepthook(*sys.exc_info())
        os._exit(1)
