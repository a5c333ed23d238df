"""After the warm-up, a stream compiles and loads nothing."""

SCRIPT = """
import math, sys
from pathlib import Path
from numba.core.event import install_recorder
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.live.single import SingleStream
from streamkoop.adapters.live.warm_up import warm_up
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.readings.skips import Skips

settings = {"inputs": ["a"], "detect_changes": True, "horizon": 3, "reference": 100}
stream = SingleStream(settings, StreamOptions(checkpoint=Path(sys.argv[1])), Skips())
warm_up(settings, live=True)
with install_recorder("numba:compiler_lock") as compiler:
    stream.resume()
    for second in range(400):
        now_ns = (1_800_000_000 + second) * 10**9
        stream.idle(now_ns, caught_up=True)
        stream.take(Message(n, b"%f" % math.sin(second + ord(n)), now_ns) for n in "abc")
    stream.health()
    stream.close()
print(stream.pipeline.ticks > 300, len(compiler.buffer))
"""


def test_nothing_is_left_for_the_compiler(spawn, tmp_path):
    out, err = spawn("-c", SCRIPT, tmp_path).communicate()
    assert out.split() == ["True", "0"], err
