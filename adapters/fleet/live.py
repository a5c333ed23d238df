"""Many machines on one connection, with a `LiveStream` for each."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from streamkoop.adapters.fleet.folder import FleetFolder
from streamkoop.adapters.fleet.isolation import Isolation
from streamkoop.adapters.fleet.options import DEFAULT_IDLE_AFTER, FleetOptions
from streamkoop.adapters.fleet.recorder import AssetRecorder, FleetRecorder
from streamkoop.adapters.fleet.router import AssetRouter
from streamkoop.adapters.live.folder_store import FolderStore, needs_replay
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.live.stream import LiveStream
from streamkoop.adapters.live.tick_closing import FleetBacklogDetector
from streamkoop.adapters.outputs.messages import Document
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError
from streamkoop.estimator import Estimator

logger = logging.getLogger(__name__)

# Work for all assets is done in turns, so that no pause grows with the fleet.
_VISITS_AT_ONCE = 50
_REPORTS_AT_ONCE = 100
_SAVE_EVERY_NS = SECOND // 5
_FEED_EVERY_NS = 2 * SECOND
_RETRY_AFTER_NS = 60 * SECOND
_MANY_ASSETS = 50
"""Beyond this, ticks close at the next `idle`, all together, while the kernels are in the cache."""


class Fleet:
    """Routes messages to streams by their topics. It is driven as a `SingleStream` is.

    Attributes
    ----------
    streams
        The assets that are in memory.
    asset_stats
        Every asset that is known, be it in memory, put away or left out.
    on_load
        Each is called with an asset and its new stream, before any reading. Add sinks here.
    on_unload
        Each is called with an asset that has left memory.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        options: StreamOptions,
        fleet: FleetOptions,
        skips: Skips,
    ) -> None:
        if fleet.idle_after and not options.checkpoint:
            raise InputError("--idle-after needs --checkpoint, to put assets away in")
        self.streams: dict[str, LiveStream] = {}
        self.on_load: list[Callable[[str, LiveStream], None]] = []
        self.on_unload: list[Callable[[str], None]] = []
        self._settings, self._options, self._fleet, self._skips = settings, options, fleet, skips
        self._idle_after_ns = round((fleet.idle_after or DEFAULT_IDLE_AFTER) * SECOND)
        self._counts: Counter[str] = Counter()
        self._last_message_ns: dict[str, int] = {}
        self._retry_ns: dict[str, int] = {}
        self._visits, self._saves, self._reports = deque[str](), deque[str](), deque[str]()
        self._due: dict[str, LiveStream] = {}
        self._saving: LiveStream | None = None
        self._saved_ns = self._now_ns = 0
        self._backlog = FleetBacklogDetector()
        self._unfinished: list[str] | None = None
        with ExitStack() as stack:
            self._folder: FleetFolder | None = None
            self._recorder: FleetRecorder | None = None
            keywords = Estimator(**settings).settings
            if options.checkpoint:
                self._folder = FleetFolder(options.checkpoint, keywords)
                stack.callback(self._folder.close)
            if options.record:
                self._recorder = FleetRecorder(options.record)
            self._router = AssetRouter(fleet, self._folder.assets() if self._folder else (), skips)
            self.asset_stats = self._router.asset_stats
            self._to_replay: list[str] = []
            self._lock = stack.pop_all()

    def resume(self) -> None:
        """Find the assets whose journals are to be replayed. The others wait for a message."""
        if (folder := self._folder) and self.asset_stats:
            self._to_replay = [a for a in self.asset_stats if needs_replay(folder.path_of(a))]
            logger.info(
                "resumed %d assets from %s", len(self.asset_stats), self._options.checkpoint
            )

    def take(self, messages: Iterable[Message]) -> None:
        """Estimate from the next messages. What cannot be used is counted."""
        can_wait = len(self.streams) > _MANY_ASSETS
        for asset, own in self._router.by_asset(messages).items():
            self._last_message_ns[asset] = self._now_ns = own[-1].arrival_ns
            if stream := self.streams.get(asset) or self._load(asset):
                stream.clocks.caught_up = self._backlog.caught_up_ns(stream.clocks) is not None
                with self._isolated(asset):
                    stream.take(own, can_wait=can_wait)
                    if stream.has_ticks_due:
                        self._due[asset] = stream
                self._backlog.observe(asset, stream.clocks, own[-1].arrival_ns)
            else:
                self._counts["messages"] += len(own)
            if failure := self.asset_stats[asset].failure:
                for message in own:
                    self.asset_stats[asset].skips.add(f"a message on {message.topic!r}", failure)

    def idle(self, now_ns: int, *, caught_up: bool) -> None:
        """Give some of the assets their turn at what does not wait for a message."""
        self._now_ns = now_ns
        self._close_due_ticks()
        self._backlog.check(now_ns, caught_up=caught_up)
        for asset, stream in self._turns(self._visits, _VISITS_AT_ONCE):
            with self._isolated(asset):
                caught_up_ns = self._backlog.caught_up_ns(stream.clocks)
                stream.follow_wall_clock(caught_up_ns or now_ns, caught_up=caught_up_ns is not None)
                if abs(now_ns - self._last_message_ns[asset]) > _FEED_EVERY_NS:
                    stream.feed_waiting()
        if (
            self._to_replay
            and self._backlog.is_connected
            and (asset := self._to_replay.pop()) not in self.streams
        ):
            self._load(asset)
        is_busy = self._saving and self._saving.store and self._saving.store.is_saving()
        # A fleet that is behind needs the time to catch up.
        pause_ns = SECOND if self._backlog.is_behind else _SAVE_EVERY_NS
        if self._folder and not is_busy and abs(now_ns - self._saved_ns) >= pause_ns:
            self._save_or_unload_one()

    def counts(self) -> dict[str, int]:
        """The streams' totals since this start."""
        counts = self._counts.copy()
        counts.update(self._router.counts)
        for stream in self.streams.values():
            counts.update(stream.counts())
        if self._recorder:
            counts["record_failures"] = self._recorder.failures()
        return dict(counts)

    def count_by_state(self) -> dict[str, int]:
        """The number of assets in each state."""
        left_out = sum(stats.failure is not None for stats in self.asset_stats.values())
        put_away = len(self.asset_stats) - len(self.streams) - left_out
        return {"in_memory": len(self.streams), "put_away": put_away, "left_out": left_out}

    def health_reports(self) -> dict[str, Callable[[], Document]]:
        """The whole fleet's, under no name, and those of the assets whose turn it is."""
        turns = self._turns(self._reports, _REPORTS_AT_ONCE)
        return {asset: stream.health for asset, stream in turns} | {"": self.health}

    def health(self) -> Document:
        asset_stats = self.asset_stats.values()
        totals = {
            "readings": sum(stats.readings for stats in asset_stats),
            "ticks": sum(stats.ticks for stats in asset_stats),
            "skipped": self._skips.count + sum(stats.skips.count for stats in asset_stats),
        }
        return {"counts": totals | self.counts(), "assets": self.count_by_state()}

    def finish(self) -> bool:
        """Finish one more stream, so that its ticks can go out. Whether that was the last."""
        if self._unfinished is None:
            self._unfinished = list(self.streams)
        if self._unfinished and (asset := self._unfinished.pop()) in self.streams:
            with self._isolated(asset):
                self.streams[asset].finish()
        return not self._unfinished

    def close(self) -> None:
        """Close every stream, and give up the folder."""
        with self._lock:
            for asset in list(self.streams):
                self._unload(asset)

    def _load(self, asset: str) -> LiveStream | None:
        if 0 < self._retry_ns.get(asset, 0) - self._now_ns <= _RETRY_AFTER_NS:
            return None
        stats = self.asset_stats[asset]
        stats.failure, self._last_message_ns[asset] = None, self._now_ns
        with self._isolated(asset):
            every, pattern = self._options.checkpoint_every, self._fleet.pattern
            files = self._recorder
            stream = self.streams[asset] = LiveStream(
                self._settings,
                self._options,
                stats.skips,
                FolderStore(self._folder.path_of(asset), every) if self._folder else None,
                record=AssetRecorder(files, pattern, asset) if files else None,
                own_name=pattern.own_name,
            )
            stats.follow(stream.pipeline)
            for callback in self.on_load:
                callback(asset, stream)
            stream.resume()
        return self.streams.get(asset)

    def _close_due_ticks(self) -> None:
        due, self._due = self._due, {}
        for asset, stream in due.items():
            if self.streams.get(asset) is stream:
                with self._isolated(asset):
                    stream.feed_waiting()

    def _save_or_unload_one(self) -> None:
        for asset, stream in self._turns(self._saves, _VISITS_AT_ONCE):
            is_idle = self._now_ns - self._last_message_ns[asset] > self._idle_after_ns
            if is_idle and self._backlog.is_connected:
                if self._is_saved(asset, stream):
                    self._unload(asset)
                self._saved_ns = self._now_ns
                return
            with self._isolated(asset):
                if stream.save_if_due(self._now_ns):
                    self._saving, self._saved_ns = stream, self._now_ns
                    return

    def _is_saved(self, asset: str, stream: LiveStream) -> bool:
        """On a full disk, memory holds the only copy."""
        with self._isolated(asset):
            return stream.save_now()
        return False

    def _unload(self, asset: str) -> None:
        with self._isolated(asset):
            self.streams[asset].close()
            self._forget(asset)

    def _forget(self, asset: str) -> None:
        if stream := self.streams.pop(asset, None):
            self._counts.update(stream.counts())
            self.asset_stats[asset].note_status(stream.pipeline)
            for callback in self.on_unload:
                callback(asset)

    def _turns(self, queue: deque[str], most: int) -> Iterator[tuple[str, LiveStream]]:
        """The next streams of a round, which begins anew once it is over."""
        if not queue:
            queue.extend(self.streams)
        for _ in range(min(most, len(queue))):
            if stream := self.streams.get(asset := queue.popleft()):
                yield asset, stream

    def _isolated(self, asset: str) -> Isolation:
        return Isolation(asset, self._leave_out)

    def _leave_out(self, asset: str, reason: str) -> None:
        """Whatever goes wrong with one asset, only that one stops, and only for a while."""
        logger.warning("left out: %s", reason)
        self.asset_stats[asset].failure = reason
        self._retry_ns[asset] = self._now_ns + _RETRY_AFTER_NS
        self._forget(asset)
