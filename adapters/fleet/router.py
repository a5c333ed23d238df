"""Tells each message's asset from its topic."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.fleet.stats import AssetStats
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.payloads.topics import is_housekeeping
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError

_REMEMBERED_TOPICS = 2**16


class AssetRouter:
    """Adds new assets to `asset_stats` while there is room, and counts messages with no asset."""

    def __init__(self, fleet: FleetOptions, known: Iterable[str], skips: Skips) -> None:
        self.asset_stats = {asset: AssetStats() for asset in known}
        self.counts: Counter[str] = Counter()
        self._fleet, self._skips = fleet, skips
        self._assets_by_topic: dict[str, str] = {}

    def by_asset(self, messages: Iterable[Message]) -> dict[str, list[Message]]:
        """Each asset's messages, in their order."""
        routed = defaultdict(list)
        for message in messages:
            if asset := self._assets_by_topic.get(message.topic) or self._asset_in(message.topic):
                routed[asset].append(message)
        return routed

    def _asset_in(self, topic: str) -> str | None:
        if is_housekeeping(topic):
            self.counts.update(("messages", "ignored"))
            return None
        try:
            if (asset := self._fleet.pattern.asset_in(topic)) not in self.asset_stats:
                if (count := len(self.asset_stats)) >= self._fleet.max_assets:
                    raise InputError(f"there are {count:,} assets already (--max-assets)")
                self.asset_stats[asset] = AssetStats()
        except InputError as error:
            self.counts.update(("messages", "unassigned"))
            self._skips.add(f"a message on {topic!r}", error)
            return None
        if len(self._assets_by_topic) < _REMEMBERED_TOPICS:
            self._assets_by_topic[topic] = asset
        return asset
