"""What a stream remembers of its sources, so that two of them never share a sensor's name."""

import logging
from collections.abc import Collection
from typing import Any

logger = logging.getLogger(__name__)

_MOST_REMEMBERED = 20_000
_MOST_WARNINGS = 10
_SHARED = ""


class Sources:
    """A source is what tells sensors of one name apart: a writer, a unit, or the keys of tags.

    The first source of a name keeps it, and any other gets `NAME/SOURCE`. If the first message
    has several, none keeps it.
    """

    def __init__(self) -> None:
        self.owners: dict[str, str] = {}
        self._tables = {"owners": self.owners, "places": {}, "scales": {}}
        self._new: dict[str, dict[str, str]] = {}
        self._warned: set[str] = set()
        self._is_full = False

    def owner(self, name: str, sources: Collection[str]) -> str:
        """The source that goes by the bare name, given those of it in this message."""
        first = next(iter(sources)) if len(sources) == 1 else _SHARED
        owner = self._settle("owners", name, first)
        is_contested = owner not in (first, _SHARED)
        if is_contested and name not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(name)
            other = next(source for source in sources if source != owner)
            logger.warning(
                "%r is the sensor of %r; others of that name end in their source, as %r does",
                name,
                owner,
                f"{name}/{other}",
            )
        return owner

    def place(self, name: str, index: str, source: str) -> str:
        """What to call an item of a list: the place where its source first came, if it was free."""
        if known := self._tables["places"].get(f"{name}\n{source}"):
            return known
        is_free = self._settle("owners", f"{name}\n{index}", source) == source
        return self._settle("places", f"{name}\n{source}", index if is_free else source)

    def has_classic_quality(self, topic: str, shows_it: bool) -> bool:
        """Whether the topic has ever shown that its quality is on OPC Classic's scale."""
        if shows_it:
            self._settle("scales", topic, "classic")
        return shows_it or topic in self._tables["scales"]

    def state(self, *, only_new: bool = False) -> dict[str, Any]:
        """What a restart needs, fit for JSON. New means since the last call."""
        if only_new and not self._new:
            return {}
        tables, self._new = self._new if only_new else self._tables, {}
        filled = {kind: dict(table) for kind, table in tables.items() if table}
        return {"sources": filled} if filled else {}

    def restore(self, state: dict[str, Any]) -> None:
        for kind, table in state.get("sources", {}).items():
            self._tables[kind].update(table)

    def _settle(self, kind: str, key: str, choice: str) -> str:
        table = self._tables[kind]
        if key in table:
            return table[key]
        if len(table) < _MOST_REMEMBERED:
            table[key] = self._new.setdefault(kind, {})[key] = choice
        elif not self._is_full:
            self._is_full = True
            logger.warning(
                "past %d names, new ones that two sources share are not told apart", len(table)
            )
        return choice
