"""`streamkoop demo`."""

import logging
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from streamkoop.adapters.cli.options.report import ReportPath
from streamkoop.adapters.cli.options.web import with_web_options
from streamkoop.adapters.outputs.files import STANDARD_STREAM, check_distinct, open_output
from streamkoop.adapters.web.options import WebOptions

if TYPE_CHECKING:
    from streamkoop.adapters.cli.demonstration import Demo

logger = logging.getLogger(__name__)

WATCHED_DURATION = 40.0
"""Seconds of a run in real time, which leaves room to start and still end within a minute."""


@with_web_options
def demo(web: WebOptions | None, report: ReportPath = None) -> None:
    """Estimate a chaotic system, and show the error."""
    from streamkoop.adapters.cli import terminal
    from streamkoop.adapters.cli.demonstration import DURATION, NOISE, SCORED_FROM, Demo
    from streamkoop.adapters.cli.model import print_equations
    from streamkoop.adapters.mqtt import embedded

    check_distinct([], [STANDARD_STREAM, report] if report else [])
    # Opened first, so that an unusable path is reported before the long part.
    with open_output(report) if report else nullcontext() as page:
        logger.info(
            "%g s of the chaotic Lorenz system: three sensors on their own jittery clocks, "
            "%g%% noise",
            WATCHED_DURATION if web else DURATION,
            100 * NOISE,
        )
        terminal.load_kernels()
        run = _watched_demo(web) if web else Demo()
        if embedded.is_available():
            logger.info("sending the readings through an embedded MQTT broker")
            run.feed_through_broker()
        else:
            logger.info("feeding in process: the embedded broker needs the 'demo' extra (amqtt)")
            run.feed_in_process()
        if page:
            run.write_report(page)
    terminal.print_summary(run.pipeline, run.skips, run.timebase)

    print(f"\nRoot-mean-square error against the true state, from {SCORED_FROM:g} s on:")
    table = terminal.table_of("sensor", "streamkoop", "last value", "ratio")
    for score in run.scores():
        ratio = score.nowcast / score.hold
        table.add_row(score.sensor, f"{score.nowcast:.3f}", f"{score.hold:.3f}", f"{ratio:.3f}")
    terminal.console().print(table)
    print_equations(run.pipeline.estimator, prefix="lorenz/")


def _watched_demo(web: WebOptions) -> "Demo":
    from streamkoop.adapters.cli.demonstration import Demo
    from streamkoop.adapters.parsing.timebase import TimeBase
    from streamkoop.adapters.pipeline import Pipeline
    from streamkoop.adapters.readings.skips import Skips
    from streamkoop.adapters.web.live import LiveView, serving

    def watch(pipeline: Pipeline, timebase: TimeBase, skips: Skips) -> AbstractContextManager[str]:
        return serving(LiveView("the chaotic Lorenz system", pipeline, timebase, skips), web)

    return Demo(duration=WATCHED_DURATION, speed=1.0, watch=watch)
