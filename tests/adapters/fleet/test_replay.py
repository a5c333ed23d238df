"""`replay --assets`: each asset's rows are those of replaying it alone."""

import csv
import io

import pytest

from streamkoop import Estimator
from streamkoop.adapters.readings.assets import AssetPattern, asset_of, file_name
from streamkoop.settings import MAX_SENSORS
from streamkoop.simulators import Faults, simulate

PATTERN = ["--assets", "plant/{asset}/#"]
MACHINES = {"=fan, 1": ("van-der-pol", 20), "Pump": ("lorenz", 4), "pump": ("oscillator", 30)}


def readings_of(asset):
    system, duration = MACHINES[asset]
    run = simulate(system, duration=duration, schedule="jittered", faults=Faults(noise=0.01))
    return list(zip(run.times.tolist(), run.sensors, run.values.tolist(), strict=True))


def write(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("time", "sensor", "value"), *rows])
    return path


def filled(text):
    return [{k: v for k, v in row.items() if v} for row in csv.DictReader(io.StringIO(text))]


def by_asset(text):
    assets = {}
    for row in filled(text):
        assets.setdefault(row.pop("asset").lstrip("'"), []).append(row)
    return assets


@pytest.fixture(scope="module")
def rows():
    return [(t, f"plant/{a}/{name}", v) for a in MACHINES for t, name, v in readings_of(a)]


@pytest.mark.parametrize("way", ["in turn", "in processes", "paced"])
def test_each_asset_gets_its_own_step_states_and_model(cli, rows, tmp_path, monkeypatch, way):
    pace = ["--speed", "1e9"] if way == "paced" else []
    if way == "in processes":
        monkeypatch.setattr("streamkoop.adapters.fleet.replay._WORTH_PROCESSES", 0)
        monkeypatch.setattr("streamkoop.adapters.fleet.replay.cores", lambda: 2)
    monkeypatch.setattr("streamkoop.adapters.logs.spool.RUN_ROWS", 300)
    settled, models = tmp_path / "settled.csv", tmp_path / "models"
    options = ["--horizon", 3, "--settled", settled]
    log = write(tmp_path / "fleet.csv", rows)
    done = cli("replay", log, *PATTERN, *options, *pace, "--save", models)
    assert done.out.startswith("time,asset,")
    assert "'=fan, 1" in done.out
    states, revised = by_asset(done.out), by_asset(settled.read_text())
    assert set(states) == set(MACHINES)
    steps = set()
    for asset in MACHINES:
        alone = cli("replay", write(tmp_path / "alone.csv", readings_of(asset)), *options)
        assert states[asset] == filled(alone.out)
        assert revised[asset] == filled(settled.read_text())
        steps.add(Estimator.load(models / f"{file_name(asset)}.zip").step)
    assert len(steps) > 1


def test_bad_assets_are_left_out_and_change_no_other(cli, rows, tmp_path):
    bad = [(0, "plant/once/x", 1), (0, "office/lamp", 1)]
    bad += [(t, f"plant/wide/{n}", 1) for n in range(MAX_SENSORS + 1) for t in (0, 1)]
    bad += [(t, "plant/clash/asset", 1) for t in (0, 1)]
    bad += [(t, "plant/long/" + "n" * 2000, 1) for t in (0, 1)]
    bad += [(t, "plant/wild/x", v) for t, v in enumerate([1e300, "nan", -1e300, 0, "inf"] * 20)]
    clean = cli("replay", write(tmp_path / "clean.csv", rows), *PATTERN)
    done = cli("replay", write(tmp_path / "mixed.csv", bad + rows), *PATTERN)
    states = by_asset(done.out)
    assert done.code == 0
    assert states.pop("wild")
    assert states == by_asset(clean.out)
    for asset in ("once", "wide", "clash", "long"):
        assert f"warning: asset {asset}: left out: " in done.err
    assert "skipped 1 readings whose names do not fit --assets, such as 'office/lamp'" in done.err


def test_patterns_pick_by_the_whole_name_or_by_the_sensors_own(cli, rows, tmp_path):
    log = write(tmp_path / "fleet.csv", rows)
    done = cli("replay", log, *PATTERN, "--sensor", "x", "--exclude", "plant/pump/*")
    assert done.out.startswith("time,asset,x,x.sd\n")
    assert set(by_asset(done.out)) == {"=fan, 1", "Pump"}


def test_a_column_of_assets_is_the_first_level_of_the_names(cli, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time,asset,sensor,value\n0,a,t,1\n0,b,t,5\n1,a,t,1\n1,b,t,5\n")
    states = by_asset(cli("replay", log, "--assets", "{asset}/#").out)
    assert {a: [row["t"] for row in own] for a, own in states.items()} == {
        "a": ["1.0", "1.0"],
        "b": ["5.0", "5.0"],
    }


def test_too_many_assets_are_refused(cli, rows, tmp_path):
    done = cli("replay", write(tmp_path / "fleet.csv", rows), *PATTERN, "--max-assets", 2)
    assert (done.code, done.out) == (1, "")
    assert "3 assets are over the limit of 2" in done.err


@pytest.mark.parametrize(
    ("pattern", "name", "place"),
    [
        ("plant/{asset}/#", "plant/a/b/c", ("a", "b/c")),
        ("plant/{asset}/#", "plant/a", ("a", "value")),
        ("plant/{asset}/#", "plant//b", None),
        ("plant/{asset}/#", "plants/a/b", None),
        ("a.b/{asset}", "axb/c/d", None),
        ("+/{asset}/data", "hall/a/data/t", ("a", "data/t")),
        ("+/{asset}/data", "hall/a/database", None),
    ],
)
def test_a_pattern_matches_whole_levels(pattern, name, place):
    pattern = AssetPattern(pattern)
    assert pattern.split(name) == place
    assert place is None or pattern.split(pattern.join(*place)) == place


def test_file_names_are_safe_and_apart_on_any_disk():
    assets = ["..", "a", "A", "con", "a-1", "a\\b:*", "%41", "é"]
    names = [file_name(asset) for asset in assets]
    assert [asset_of(name) for name in names] == assets
    assert len({name.casefold() for name in names}) == len(names)
    assert not set("/\\:*") & set("".join(names))
