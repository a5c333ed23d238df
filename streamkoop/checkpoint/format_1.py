"""From format 1, a dump of release 0.1's fields, to format 2 with version 1 of each model.

Both sides are fixed for good. Nothing here may follow the kernels' present names or sizes.
"""

import numpy as np

from streamkoop.checkpoint.core import ring_places
from streamkoop.checkpoint.file import Header
from streamkoop.methods.sections import Arrays, check_range

_BLEND = "blend.count blend.level blend.moments blend.weights"
_CALIBRATOR = " ".join(f"calibrator.{n}=gauge.{n}" for n in ("count", "square", "log_factor"))
_READING = "sensor=inlet time value"

# Rows of new table, old table and fields. A field is `new=old`, or one name for both.
_TABLES = [
    (
        "core/timeline",
        "queue/line",
        "step running oldest_time=oldest newest_time=newest closed_tick=closed ticking next_tick "
        "segments",
    ),
    ("core/jumps", "jumps/watch", "usual_gap times spacing leap pace"),
    (
        "core/sensors",
        "queue/inlets",
        "arrived used invalid late repeated conflicting outliers mistimed overflow "
        "newest_time=newest longest_gap=gap was_mistimed=astray has_last=released last_time "
        "last_value unwrapped",
    ),
    ("core/ticks", "base/ticks", "running segment_start closed settled"),
    (
        "core/columns",
        "base/sensors",
        "readings=ring.count in_segment unbroken_readings=run period=clock.period "
        "dead_time=clock.dead_time segments=clock.segments gaps=clock.count "
        "period_updates=clock.reviews steady_gaps=clock.steady mean variance largest_change "
        "steps_in_a_row range_count=span.count range_low=span.low range_high=span.high "
        "early_range_count=later.count early_range_low=later.low early_range_high=later.high",
    ),
    (
        "models/outliers/sensors",
        "queue/inlets.screen",
        "envelope.count=span.count envelope.low=span.low envelope.high=span.high later.count "
        "later.low later.high",
    ),
    (
        "models/hankel/sensors",
        "base/sensors",
        "hankel.order hankel.rows hankel.next_refresh hankel.ready hankel.factor hankel.residual "
        "hankel.offset hankel.recurrence hankel.powers.size hankel.powers.roots "
        "hankel.powers.logs hankel.last_table origin has_window window.samples window.steps "
        "path.samples path.steps short_runs scored model_error hold_error",
    ),
    (
        "models/edmd/progress",
        "edmd/progress",
        "rows next_refresh ready streak previous_weight live",
    ),
    (
        "models/surprise/sensors",
        "base/sensors.surprise",
        "pending miss count square repeats most_repeats scores total squares",
    ),
    ("models/detectors/sensors", "watches", "length points stuck"),
]
_FUSED_TABLES = [
    (
        "models/scaling/progress",
        "fusion/schedule",
        "running needs_init=unborn age learning_since smoothed",
    ),
    ("models/scaling/scales", "fusion/channels", "centre scale"),
    ("models/kalman/schedule", "fusion/schedule", "lag blocks"),
    (
        "models/kalman/bank/filters",
        "fusion/bank/filters",
        "model.low model.high state.estimate=estimate state.process_noise=process_noise "
        "state.measurement_noise=reading_noise state.noise_updates=reviews "
        "state.prior_variance=prior state.downdate_vector=link state.downdate_pending=owing "
        "state.columns=sensors state.update_order=order state.is_input=driven state.started=born "
        "state.history_start=since",
    ),
    (
        "models/blend/sensors",
        "fusion/channels",
        f"nowcasts=experts variances noise last_variance {_BLEND} {_CALIBRATOR}",
    ),
    ("models/backtest/scores", "ladder/marks", f"lead trial {_BLEND} {_CALIBRATOR}"),
]

_EDMD = (
    "lifting/centre lifting/scale factors residuals window variables previous change misfit motion"
)
_ARRAYS = {
    "core/columns.revised_tick": "base/revised",
    "core/awaiting_step.sensor": "undecided/sensors",
    "core/awaiting_step.time": "undecided/times",
    "core/awaiting_step.value": "undecided/values",
    "models/detectors/until_check": "base/ticks.until_check",
    **{f"models/edmd/{name}": f"edmd/{name}" for name in _EDMD.split()},
}
_FUSED_ARRAYS = {
    "models/kalman/bank/covariances": "fusion/bank/covariances",
    "models/kalman/bank/histories": "fusion/bank/trails",
    "models/kalman/correlations": "fusion/relations",
    "models/backtest/ticks": "ladder/stamps",
    "models/backtest/trials": "ladder/trials",
}
_EXPERTS = ["hold", "hankel", "linear", "flow", "polynomial"]
_CHANNELS = ["value", "sd", "quality", "training_weight", "smoothed_sum", "smoothed_share"]
_HISTORY = 512


def migrate(header: Header, old: Arrays) -> tuple[Header, Arrays]:
    is_fused = header["settings"]["method"] == "fused"
    new = {name: old[was] for name, was in (_ARRAYS | (_FUSED_ARRAYS if is_fused else {})).items()}
    for table in _TABLES + _FUSED_TABLES * is_fused:
        new |= _renamed(old, *table)
    for model in ("blend", "backtest") * is_fused:
        new[f"models/{model}/experts"] = np.array(_EXPERTS)
    models = {name.split("/")[1]: 1 for name in new if name.startswith("models/")}
    new |= _readings(old) | _recent(old) | _added(old)
    return header | {"format": 2, "models": models}, new | (_filters(new) if is_fused else {})


def _renamed(old: Arrays, table: str, old_table: str, fields: str) -> Arrays:
    pairs = (field.split("=") for field in fields.split())
    return {f"{table}.{pair[0]}": old[f"{old_table}.{pair[-1]}"] for pair in pairs}


def _added(old: Arrays) -> Arrays:
    """What format 2 keeps about late readings, trends, counters and glitches."""
    used, readings = old["queue/inlets.used"], old["base/sensors.ring.count"]
    zeros = np.zeros(len(readings))
    added = {
        "core/timeline.is_silent": np.zeros(1, bool),
        "core/sensors.column": np.where(used > 0, old["queue/inlets.column"], -1),
        **{f"core/sensors.{n}": 0 * used for n in ("expired", "outage_start", "outage_end")},
        **{
            f"core/columns.{n}": zeros
            for n in ("delay", "mean_age", "time_variance", "time_covariance")
        },
        **{
            f"core/recent_ticks.{n}": np.tile(zeros, (_HISTORY, 1))
            for n in ("late_share", "detail", "counter_offset")
        },
    }
    gate = {
        "seen": np.zeros((len(used), 5), np.int64),
        "values": np.zeros((len(used), 5)),
        **{name: np.zeros(len(used)) for name in ("before", "last", "largest_change")},
        **{f"glitches.{name}": np.zeros((len(used), 4)) for name in ("values", "distances")},
        **dict.fromkeys(("glitches.count", "dropped"), 0 * used),
    }
    added |= {f"models/outliers/sensors.{name}": array for name, array in gate.items()}
    if "fusion/channels.scale" in old:
        added["models/kalman/schedule.has_dictionary"] = np.zeros(1, bool)
        counts = np.where(old["fusion/channels.scale"], old["fusion/channels.framed"], readings)
        added["models/scaling/scales.readings"] = counts
        newest = old["base/sensors.ring.times"][np.arange(len(readings)), (readings - 1) % 64]
        blend = {"last_time": newest, "overdue_ticks": 0 * newest}
        blend |= dict.fromkeys(("disagreement", "distance_between", "regression_share"), zeros)
        added |= {f"models/blend/sensors.{name}": array for name, array in blend.items()}
    return added


def _filters(new: Arrays) -> Arrays:
    """A sensor's own filter also estimated its four neighbours. It keeps its own rows."""
    prefix, state = "models/kalman/", "bank/filters.state."
    old = {name.removeprefix(prefix): own for name, own in new.items() if name.startswith(prefix)}
    count, sensors = len(old["bank/covariances"]), len(old["correlations"])
    filters = {
        f"{state}correction": np.zeros(count),
        "schedule.neighbours": np.array([4 * (sensors > 0)]),
        "correlations": np.pad(old["correlations"], ((0, 0), (0, 0), (0, -sensors % 4))).astype(
            "f4"
        ),
        f"{state}correlated": np.zeros(count, np.int64),
    }
    if sensors:
        # Four ticks; then coefficients of 1, of those ticks, and of four terms for each neighbour.
        neighbours = [place for own in range(17, 21) for place in (own, own + 5, own + 10, -1)]
        places = np.array([0, 5, 10, 10, 15, 16, 21, 26, -1, *neighbours])
        is_old, added = places >= 0, np.flatnonzero(places < 0)
        covariances = np.zeros((count, 28, 28))
        covariances[:, :25, :25] = old["bank/covariances"][:, places][:, :, places]
        covariances[:, :25, :25] *= np.outer(is_old, is_old)
        covariances[:, added, added] = old[f"{state}prior_variance"][:, 15:16]
        filters["bank/covariances"] = covariances
        for name in ("estimate", "downdate_vector", "prior_variance"):
            filters[state + name] = vector = np.zeros_like(old[state + name])
            is_prior = name == "prior_variance"
            vector[:, :25] = old[state + name][:, np.where(is_old, places, 15)] * (
                is_old | is_prior
            )
        filters[f"{state}update_order"] = 0 * old[f"{state}update_order"]
        # The ticks that await the smoother are interpolated instead.
        filters["bank/histories"] = np.zeros((*old["bank/histories"].shape[:3], 1, 8))
        filters[f"{state}history_start"] = np.repeat(new["core/ticks.closed"], count)
    return {prefix + name: array for name, array in filters.items()}


def _readings(old: Arrays) -> Arrays:
    waiting, held = old["queue/line.waiting"].item(), old["jumps/watch.held"].item()
    check_range("the heap's length", len(old["queue/heap.arrival"]), waiting, waiting)
    check_range("jumps/watch.held", held, 0, len(old["jumps/aside.time"]))
    order = np.argsort(old["queue/heap.arrival"])
    heap = _renamed(old, "core/waiting", "queue/heap", _READING)
    aside = _renamed(old, "core/set_aside", "jumps/aside", _READING)
    return {name: array[order] for name, array in heap.items()} | {
        name: array[:held] for name, array in aside.items()
    }


def _recent(old: Arrays) -> Arrays:
    """Unroll the rings."""
    history, closed = old["base/history"], old["base/ticks.closed"].item()
    check_range("the history's length", len(history), _HISTORY, _HISTORY)
    ticks = np.roll(history, -(closed + 1) % _HISTORY, axis=0).swapaxes(0, 1)
    readings = ring_places(old["base/sensors.ring.count"], 64)
    gaps = ring_places(old["base/sensors.clock.count"], 32)
    return {
        **{f"core/recent_ticks.{n}": cells for n, cells in zip(_CHANNELS, ticks, strict=True)},
        **{f"core/columns.{n}": now for n, now in zip(_CHANNELS[:3], old["base/now"], strict=True)},
        "core/recent_readings.column": readings[0],
        "core/recent_readings.time": old["base/sensors.ring.times"][readings],
        "core/recent_readings.value": old["base/sensors.ring.values"][readings],
        "core/recent_gaps.column": gaps[0],
        "core/recent_gaps.gap": old["base/sensors.clock.gaps"][gaps],
    }
