"""A fleet on one host: the live service on one core, and a replay on one core and on all.

    python benchmarks/fleet.py [live] [replay] [--assets 1000] [--seconds 600]

It needs Linux, two cores and mosquitto. The broker and the load keep off the service's core.
"""

import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from rig import BenchmarkRig, cpu_seconds, megabytes, new_rig, run_trials

from streamkoop.adapters.mqtt.connection import Connection, connect, run

SENSORS = 3
START = 1 / 3
"""This part of a live run, in which all the estimators are built at once, is judged apart."""
PATTERN = "in/{asset}/#"
CORES = sorted(os.sched_getaffinity(0))


def value_of(asset: int, sensor: int, moment: float) -> float:
    return round(math.sin(0.2 * moment + asset + sensor) + random.gauss(0, 0.01), 5)


async def feed(rig: BenchmarkRig, client: Connection, assets: int, seconds: float) -> None:
    """Every sensor reports once a second, each at its own moment, stamped by the wall clock."""
    began, first, rate = time.time(), rig.sent, assets * SENSORS
    while (elapsed := time.time() - began) < seconds:
        due = []
        while rig.sent - first < elapsed * rate:
            sensor, asset = divmod(rig.sent % rate, assets)
            moment = round(began + (rig.sent - first) / rate, 3)
            payload = json.dumps({"time": moment, "value": value_of(asset, sensor, moment)})
            due.append((f"in/{asset}/s{sensor}", payload))
            rig.sent += 1
        rig.sender.send(due)
        await rig.listen(client, 0.002)


async def start_pinned(rig: BenchmarkRig, client: Connection) -> None:
    os.sched_setaffinity(0, CORES[:1])
    await rig.start(client)
    os.sched_setaffinity(0, CORES[1:])


async def live(assets: int, seconds: float) -> str:
    os.sched_setaffinity(0, CORES[1:])
    ticks: list[float] = []
    arrivals: list[float] = []

    def note(state: dict[str, Any], arrival_ns: int) -> None:
        ticks.append(datetime.fromisoformat(state["time"]).timestamp())
        arrivals.append(arrival_ns / 1e9)

    with new_rig(f"--assets {PATTERN} --step 1") as rig:
        async with connect(rig.broker) as client:
            await client.listen(["out/+/state", "out/health", "out/status"])
            await start_pinned(rig, client)
            rig.on_state, cpu = note, [cpu_seconds(rig.service)]
            await feed(rig, client, assets, START * seconds)
            cpu.append(cpu_seconds(rig.service))
            started = time.time()
            await feed(rig, client, assets, (1 - START) * seconds)
            cpu.append(cpu_seconds(rig.service))
            fed = time.time()
            loads, memory = np.diff(cpu) / [START, 1 - START] / seconds, megabytes(rig.service)
            await rig.listen_until(client, lambda: rig.health["counts"]["readings"] >= rig.sent)
            counts, ended = rig.health["counts"], time.monotonic()
            await rig.stop(client)
            stopping = time.monotonic() - ended
        disk = sum(path.stat().st_size for path in rig.folder.glob("saved/assets/*/*"))
        late = "late" in (rig.folder / "log").read_text().split()
    delays, is_early = np.subtract(arrivals, ticks), np.less(ticks, started)
    # The last tick has no later reading to close it.
    median, tail = np.percentile(delays[~is_early & np.less(ticks, fed - 1)], [50, 99])
    return (
        f"{assets:,} assets for {seconds:g} s: {counts['readings']:,} of {rig.sent:,} read, "
        f"{'some' if late else 'none'} late, {len(ticks):,} states, "
        f"{counts['unpublished']} unpublished, {counts['checkpoints']:,} checkpoints; "
        f"in the first {START * seconds:.0f} s, {loads[0]:.0%} of a core, and states come up to "
        f"{delays[is_early].max():.1f} s after their tick; then {loads[1]:.0%}, and "
        f"{median:.2f} s (99% within {tail:.2f} s); {memory:.0f} MiB; stops in {stopping:.0f} s; "
        f"{disk / assets / 1e6:.2f} MB on disk for each"
    )


def replay(assets: int, seconds: float) -> str:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        with log.open("w") as file:
            file.write("time,sensor,value\n")
            for second, sensor, asset in np.ndindex(round(seconds), SENSORS, assets):
                moment = second + sensor / 4
                file.write(f"{moment},in/{asset}/s{sensor},{value_of(asset, sensor, moment)}\n")
        command = [sys.executable, "-m", "streamkoop", "replay", log, "--assets", PATTERN]
        timings = []
        for cores in (CORES[:1], CORES):
            os.sched_setaffinity(0, cores)
            began = time.monotonic()
            subprocess.run([*command, "-o", f"{folder}/out.csv"], check=True, capture_output=True)
            timings.append(f"{time.monotonic() - began:.1f} s on {len(cores)}")
    return f"{assets * SENSORS * round(seconds):,} readings, by cores: {', '.join(timings)}"


if __name__ == "__main__":
    trials = {"live": lambda **sizes: run(live(**sizes)), "replay": replay}
    run_trials(__doc__, trials, assets=1000, seconds=600)
