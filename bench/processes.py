"""The loop and the simulator as two processes, for the benchmarks that operate them."""

import json
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

from pff.ground.client import Client
from tests.peers import PATIENCE_S, ROOT, bus_in, ready, started, until


@contextmanager
def flying(rate_hz, *options, timeline=()):
    """Yields the loop's process, a client and the bus, once good commands flow."""
    with tempfile.TemporaryDirectory(prefix="pff-") as folder:
        bus, config, scenario = bus_in(folder), Path(folder, "loop.json"), Path(folder, "scenario.json")
        endpoints = {name: getattr(bus, name) for name in bus.__struct_fields__}
        config.write_text(json.dumps({"loop": {"rate_hz": rate_hz}, "bus": endpoints}))
        scenario.write_text(json.dumps({"base": "nominal", "flight": config.name, "timeline": timeline}))
        with started("run", config, *options) as loop, Client(bus.control, timeout_s=PATIENCE_S) as client:
            ready(loop)
            threading.Thread(
                target=loop.stderr.read, daemon=True
            ).start()  # or its events would fill the pipe
            serve = [sys.executable, "-m", "hwsim", "serve", scenario]
            with subprocess.Popen(serve, cwd=ROOT, stdout=subprocess.DEVNULL) as instrument:
                try:
                    until(lambda: client.status()["counts"]["good"])
                    yield loop, client, bus
                finally:
                    instrument.kill()
