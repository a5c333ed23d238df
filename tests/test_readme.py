"""The README's shell commands run as they are typed there. Only the ports are swapped.

A `make` target installs packages, and `make test` would run this file, so targets are only
resolved here. CI runs `make test`, and .ci/check-lowest installs and runs the demo.
"""

import json
import re
import shlex
import subprocess
import time
from itertools import pairwise
from urllib.request import urlopen

import pytest
from brokers import PATIENCE, Peer, Running
from typed_commands import AS_TYPED, ROOT, blocks, commands_in, on_ports

from streamkoop.adapters.mqtt.embedded import free_address

COMMANDS = [
    command
    for language, text in blocks("README.md")
    if language == "sh"
    for command in commands_in(text)
]
TARGETS = [shlex.split(line)[1] for line in COMMANDS if line.startswith("make ")]
MOST_READINGS = 60


@pytest.mark.parametrize("target", TARGETS)
def test_a_make_target_exists_and_is_run_by_ci(target):
    plan = subprocess.check_output(["make", "--dry-run", "-s", target], cwd=ROOT, text=True)
    recipe = plan.splitlines()[-1].removeprefix(".venv/bin/")
    scripts = "".join(path.read_text("utf-8") for path in (ROOT / ".ci").iterdir())
    assert f"make {target}\n" in scripts or f" {recipe} " in scripts


def test_the_other_commands_run_in_order(broker, tmp_path):
    commands = [line for line in COMMANDS if not line.startswith("make ")]
    assert any(line.startswith("streamkoop mqtt ") for line in commands)
    for command in commands:
        command = on_ports(command, broker.url.rpartition(":")[2], free_address().port)
        if command.startswith("streamkoop mqtt "):
            check_live(command, broker, tmp_path)
            continue
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, timeout=PATIENCE, **AS_TYPED
        )
        assert done.returncode == 0, f"{command}\n{done.stderr}"
        for name in re.findall(r"(?:-o|--report) (\S+)", command):
            assert (tmp_path / name).stat().st_size, command


def check_live(command, broker, folder):
    """One sensor reports once a second, until there are states and health knows its period."""
    words = shlex.split(command, comments=True)
    options = dict(pairwise(words))
    topic, prefix = re.sub("[#+]", "oil", options["--topic"]), options["--publish"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        Peer(broker.url, f"{prefix}/#") as peer,
        subprocess.Popen(f"exec {command}", cwd=folder, **pipes, **AS_TYPED) as process,
    ):
        try:
            service = Running(process)
            service.wait_for_log("listening")
            for second in range(MOST_READINGS):
                peer.publish([(topic, json.dumps(60 + second))])
                time.sleep(1)
                assert process.poll() is None, process.stderr.read()
                reports = peer.documents(f"{prefix}/health")
                periods = [
                    s["period"] for r in reports for s in r["sensors"].values() if s["period"]
                ]
                if periods and peer.heard[f"{prefix}/state"]:
                    break
            for route in ("", "data", "metrics", "healthz") if "--web" in options else ():
                with urlopen(f"http://127.0.0.1:{options['--web']}/{route}") as response:
                    assert response.read()
            service.stop()
        finally:
            process.kill()
        assert periods
        (value,) = peer.documents(f"{prefix}/state")[-1]["values"].values()
        assert 60 < value < 62 + second
        assert "failed" not in service.log
