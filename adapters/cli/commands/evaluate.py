"""`streamkoop evaluate`."""

import json
import logging
from contextlib import ExitStack
from typing import Annotated, Any

import typer

from streamkoop.adapters.cli.options.common import (
    Settings,
    by_sensor,
    parse_duration,
    with_estimator_options,
)
from streamkoop.adapters.cli.options.logs import LogPaths, with_log_options
from streamkoop.adapters.cli.options.report import DEFAULT_HORIZON, ReportPath
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.outputs.files import STANDARD_STREAM, check_distinct, open_output
from streamkoop.adapters.readings.selection import Selection
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)


def _what_if_option(question: str) -> Any:
    return typer.Option(metavar="PATTERN=DURATION", help=f"{question} Repeatable.")


def _durations(option: str, pairs: list[str] | None) -> list[tuple[str, float]]:
    # One pair at a time, as a pattern may be asked about again with another duration.
    parsed = (by_sensor([pair], option, "PATTERN=DURATION", parse_duration) for pair in pairs or [])
    return [item for pair in parsed for item in pair.items()]


@with_log_options
@with_estimator_options
def evaluate(
    logs: LogPaths,
    settings: Settings,
    reading: ReadOptions,
    every: Annotated[
        list[str] | None, _what_if_option("What if these sensors were read only this often?")
    ] = None,
    outage: Annotated[
        list[str] | None, _what_if_option("What if these sensors failed for this long?")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    report: ReportPath = None,
) -> None:
    """Withhold readings from a log, and show whether streamkoop beats simpler methods on them."""
    from streamkoop.adapters.cli import terminal
    from streamkoop.adapters.cli.verdicts import print_evaluation
    from streamkoop.adapters.evaluation.answers import WhatIf
    from streamkoop.adapters.evaluation.holdout import Holdout
    from streamkoop.adapters.evaluation.what_ifs import WhatIfReplay
    from streamkoop.adapters.logs.clocks import find_clocks
    from streamkoop.adapters.logs.log import open_logs
    from streamkoop.adapters.logs.sentinels import find_sentinels
    from streamkoop.adapters.pipeline import Pipeline
    from streamkoop.adapters.readings.skips import Skips
    from streamkoop.estimator import Estimator

    what_ifs = [WhatIf("every", *pair) for pair in _durations("--every", every)]
    what_ifs += [WhatIf("outage", *pair) for pair in _durations("--outage", outage)]
    if "method" in settings:
        raise InputError("evaluate compares both methods; leave --method out")
    check_distinct(logs, [STANDARD_STREAM, *([report] if report else [])])
    Estimator(**settings)  # A bad setting should not wait for a long log to be read.
    skips, horizon = Skips(), settings.get("horizon") or DEFAULT_HORIZON
    with ExitStack() as stack:
        file = stack.enter_context(open_output(report)) if report else None
        log = stack.enter_context(open_logs(logs, reading, skips))
        settings = {**log.completed(settings), "horizon": horizon}
        terminal.warn_of_unmatched(settings, log.sensors)
        terminal.warn_of_sentinels(sentinels := find_sentinels(log))
        fused, paper = (
            Pipeline(Estimator(**settings, method=method), replays_record=log.lateness is not None)
            for method in ("fused", "paper")
        )
        if file:
            from streamkoop.adapters.web.report import Report

            page = Report(", ".join(path.name for path in logs), log.timebase, fused)
        # Leaving out a reading of a sensor that reports on change would falsify the log.
        sampled = Selection(exclude=[*settings.get("on_change", ()), *settings.get("inputs", ())])
        scored = [name for name in log.sensors if name in sampled]
        holdout = Holdout(fused, paper, horizon, scored)
        replays = [WhatIfReplay(what_if, log, scored) for what_if in what_ifs]
        terminal.load_kernels("fused", "paper")
        with terminal.progress_bar("evaluating", len(log), uses_stdout=False) as show:
            for block in log.blocks():
                if not holdout.feed(block):
                    break
                show(holdout.readings)
        evaluation = holdout.evaluation(find_clocks(log))
        evaluation.sentinels.extend(sentinels)
        _note_part("evaluated", holdout.readings, len(log))
        terminal.print_summary(fused, skips, log.timebase)
        for replay in replays:
            option = f"--{replay.what_if.kind}"
            with terminal.progress_bar(option, replay.readings, uses_stdout=False) as show:
                evaluation.what_ifs.append(replay.run(settings, show))
            _note_part(f"{option} went through", replay.readings, len(log))
        if file:
            page.write(file, skips, evaluation, sentinels=sentinels)
    if as_json:
        print(json.dumps(evaluation.as_json(), indent=2, ensure_ascii=False))
    else:
        print_evaluation(evaluation)


def _note_part(what: str, done: int, total: int) -> None:
    if done < total:
        logger.info("%s the first %s of %s readings", what, f"{done:,}", f"{total:,}")
