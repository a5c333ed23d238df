"""The live service against a mosquitto on loopback: throughput, latency, and a kill's cost.

    python benchmarks/service.py [throughput] [latency] [kill] [--seconds 300]

It needs Linux and mosquitto. The broker, the service and this load share the machine.
"""

import json
import math
import random
import time

import numpy as np
from rig import BenchmarkRig, cpu_seconds, megabytes, new_rig, run_trials, stolen_seconds

from streamkoop.adapters.mqtt.connection import Connection, connect, run

SENSORS = 10
STEP = 0.01
FIRST_TICKS = 300
"""The models are built and learn the most in these, so the latency leaves them out."""


async def feed(
    rig: BenchmarkRig, client: Connection, rate: float, seconds: float, *, timed: bool = True
) -> list[int]:
    """Send evenly. Gives the wall clock's time at each tick's first message."""
    began, first, openings_ns = time.monotonic(), rig.sent, []
    while (elapsed := time.monotonic() - began) < seconds:
        due = []
        while rig.sent - first < elapsed * rate:
            sample, sensor = divmod(rig.sent, SENSORS)
            moment = round(sample * SENSORS / rate, 6)
            value = math.sin(moment * (1 + sensor)) + random.gauss(0, 0.01)
            if rig.sent % round(rate * STEP) == 0:
                openings_ns.append(time.time_ns())
            payload = json.dumps({"time": moment, "value": value} if timed else value)
            due.append((f"in/{sensor}", payload))
            rig.sent += 1
        rig.sender.send(due)
        await rig.listen(client, 0.001)
    return openings_ns


def state_arrivals(rig: BenchmarkRig) -> dict[int, int]:
    """Fills up, by tick, with the wall clock's time at which its state came."""
    arrivals_ns: dict[int, int] = {}
    rig.on_state = lambda state, at: arrivals_ns.update({round(state["time"] / STEP): at})
    return arrivals_ns


async def throughput(rig: BenchmarkRig, client: Connection, seconds: float) -> str:
    arrivals_ns = state_arrivals(rig)
    memory, cpu = [], cpu_seconds(rig.service)
    for _ in range(10):
        await feed(rig, client, 5000, seconds / 10)
        memory.append(megabytes(rig.service))
    ended, last_tick = time.monotonic(), (rig.sent - 1) // 50 - 1
    await rig.listen_until(client, lambda: last_tick in arrivals_ns)
    behind, cpu = time.monotonic() - ended, cpu_seconds(rig.service) - cpu
    await rig.listen_until(client, lambda: rig.health["counts"]["received"] >= rig.sent)
    await rig.stop(client)
    counts = rig.health["counts"]
    return (
        f"{rig.sent / seconds:,.0f} messages a second for {seconds:g} s; {counts['readings']:,} of "
        f"{rig.sent:,} read, {counts['unpublished']} unpublished, {behind:.2f} s behind at last; "
        f"{1e6 * cpu / rig.sent:.0f} µs of CPU a message; "
        f"resident MiB after each tenth: {' '.join(f'{size:.0f}' for size in memory)}"
    )


async def latency(rig: BenchmarkRig, client: Connection, seconds: float) -> str:
    """From sending the reading that closes a tick to hearing its state: two trips and the work.

    That reading's own echo from the broker shows what one trip costs without the service.
    """
    arrivals_ns, stolen = state_arrivals(rig), stolen_seconds()
    await client.listen(["in/0"])
    sent_ns = np.array(await feed(rig, client, 1000, seconds))[1:]
    stolen, ticks = stolen_seconds() - stolen, len(sent_ns)
    await rig.listen_until(client, lambda: ticks - 1 in arrivals_ns and len(rig.echoes_ns) > ticks)
    await rig.stop(client)
    states_ns = np.array([arrivals_ns[tick] for tick in range(ticks)])
    echoes_ns = np.array(rig.echoes_ns[1:])
    spans = {
        "sent to state": states_ns - sent_ns,
        "sent to echo": echoes_ns - sent_ns,
        "echo to state": states_ns - echoes_ns,
    }
    lines = [f"{ticks:,} ticks, with {stolen / seconds:.0%} of the cores' time stolen"]
    for name, delays_ns in spans.items():
        median, tail, worst = (
            np.percentile(delays_ns[min(FIRST_TICKS, ticks // 2) :], [50, 99, 100]) / 1e6
        )
        lines.append(f"{name}: median {median:.1f} ms, 99% {tail:.1f} ms, worst {worst:.1f} ms")
    return "\n  ".join(lines)


async def kill(rig: BenchmarkRig, client: Connection, seconds: float) -> str:
    """Bare numbers, the hardest case: nothing in them tells a repeat."""
    kills = min(max(round(seconds / 15), 1), 20)
    for _ in range(kills):
        await feed(rig, client, 1000, random.uniform(1, 2), timed=False)
        await rig.stop(client, kill=True)
        await feed(rig, client, 1000, 0.2, timed=False)
        await rig.start(client)
    rig.sender.send([("in/0", "the end")])
    await rig.listen_until(client, lambda: rig.health["counts"]["skipped"])
    await rig.stop(client)
    # Every value is different, so the record shows which came how often.
    rows = (rig.folder / "record.csv").read_text().splitlines()[1:]
    lost = rig.sent - len({row.rpartition(",")[2] for row in rows})
    twice = rig.health["counts"]["readings"] - (rig.sent - lost)
    return f"{kills} kills in {rig.sent:,} messages: {lost} lost, {twice} taken twice"


TRIALS = {trial.__name__: trial for trial in (throughput, latency, kill)}


async def measure(name: str, seconds: float) -> str:
    options = f"--topic in/+ --step {STEP} --lateness 0 --horizon 10 --record record.csv"
    with new_rig(options) as rig:
        async with connect(rig.broker) as client:
            await client.listen(["out/state", "out/health", "out/status"])
            await rig.start(client)
            return await TRIALS[name](rig, client, seconds)


if __name__ == "__main__":
    trials = {name: lambda seconds, name=name: run(measure(name, seconds)) for name in TRIALS}
    run_trials(__doc__, trials, seconds=300)
