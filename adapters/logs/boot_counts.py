"""Whole-number times that state no unit. They may count ms or µs since a device started."""

import logging
from itertools import pairwise

from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.parsing.times import epoch_unit
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)

_RECENT_EPOCHS = range(946_684_800, 2_208_988_800)  # The years 2000 to 2039.
_UNIT_NAMES = {SECOND: "seconds", 10**6: "ms", 10**3: "µs", 1: "ns"}


def refuse_counts_since_boot(texts: list[str], place: str) -> None:
    """Raise `InputError` where these times, the log's first, are most unlikely to be seconds."""
    if _steps_like_a_fast_timer(texts) and max(map(len, texts)) > 5:
        raise InputError(
            f"{place}: {_doubt(texts[0])}; give --time-unit s, --time-unit ms or --time-unit us"
        )


def warn_of_assumed_unit(texts: list[str], file: LogFile) -> None:
    """Say once which unit these times are read in, unless nothing speaks for another."""
    counts = sorted({int(text) for text in texts if text.isdecimal() and len(text) < 20})
    if len(counts) < max(3, len(set(texts)) / 2) or "time unit" in file.guesses:
        return
    if (unit := epoch_unit(counts[0])) is None:
        return  # The parser refuses it.
    if _steps_like_a_fast_timer(texts) or not _is_plausible(counts, unit):
        is_epoch = counts[0] >= 2**28
        reading = _UNIT_NAMES[unit] + " since 1970" * is_epoch
        file.guesses["time unit"] = f"{reading}, assumed"
        logger.warning(
            "%s: %s; reading %s (see --time-unit)", file.name, _doubt(str(counts[0])), reading
        )


def _doubt(time: str) -> str:
    return f"the time {time} may count seconds, or ms or µs since a start"


def _is_plausible(counts: list[int], unit_ns: int) -> bool:
    """As recent dates, as every second from the start, or as whole minutes."""
    if counts[0] * unit_ns // SECOND >= _RECENT_EPOCHS.start:
        return True
    steps = sorted(b - a for a, b in pairwise(counts))
    step = steps[len(steps) // 2]
    if counts[0] <= 1 and step == 1:
        return True
    # 3,000 is a whole number of minutes too, but far likelier three seconds.
    is_round_in_ms = counts[0] < 2**28 and step % 1000 == 0
    return not is_round_in_ms and all(count * unit_ns % (60 * SECOND) == 0 for count in counts)


def _steps_like_a_fast_timer(texts: list[str]) -> bool:
    """Whether, as seconds, these would be steady steps that no slow logger takes."""
    counts = sorted({int(text) for text in texts if text.isdecimal() and len(text) < 12})
    if len(counts) < max(3, len(set(texts)) / 2):
        return False
    if counts[0] < 2**28 <= counts[-1] < 2**29:
        return True
    steps = sorted(b - a for a, b in pairwise(counts))
    step = steps[len(steps) // 2]
    is_steady = sum(abs(other - step) <= step / 4 for other in steps) > len(steps) / 2
    is_minutes = step % 60 == 0 or min(step % 300, -step % 300) <= 2
    if not is_steady or is_minutes:
        return False
    if counts[0] not in _RECENT_EPOCHS:
        return step >= 500
    leading = step / 10 ** (len(str(step)) - 1)
    return step >= 1990 and any(abs(leading / n - 1) < 0.005 for n in (1, 2, 2.5, 4, 5, 8, 10))
