"""The journal's lines."""

import pytest

from streamkoop.adapters.live.formats import journal_entry, journal_line
from streamkoop.adapters.readings.blocks import Reading


@pytest.mark.parametrize("name", ["x", "tür\n", "null", "\ud800"])
@pytest.mark.parametrize("value", [0.1 + 0.2, -0.0, 1e22, 5e-324, float("nan"), float("-inf")])
def test_a_line_gives_back_any_reading_exactly(name, value):
    line = journal_line({"dated": True, "readings": [Reading(name, 2**62 + 1, value)]})
    assert line.count(b"\n") == 1
    expected = {"dated": True, "readings": [[name, 2**62 + 1, value]]}
    assert repr(journal_entry(line)) == repr(expected)
