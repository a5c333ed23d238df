"""Tables in the shapes that instruments and historians export."""

import random
from collections import defaultdict

import pytest

from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.reader import read_file
from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError

DAY = "2026-03-14"
MIDNIGHT_NS = 1_773_446_400 * 10**9


@pytest.fixture
def read(tmp_path):
    """By sensor, the values by their seconds; dates count from DAY. `|` ends a line."""

    def read(content, skipped=0, **options):
        path, skips, timebase = tmp_path / "log.csv", Skips(), TimeBase()
        path.write_text(content.replace("|", "\n").replace("@", f"{DAY} 00:00:0") + "\n")
        sensors = defaultdict(dict)
        for block in read_file(LogFile(path, "log", ReadOptions(**options), timebase, skips, {})):
            for sensor, time_ns, value in block.rows():
                if value == value:
                    sensors[sensor][(time_ns - MIDNIGHT_NS * timebase.dated) / 1e9] = value
        assert skips.count == skipped
        return dict(sensors)

    return read


CHANNELS = {
    "time,a,time,b|0,5,0.5,7|1,6,1.5,8|2,4,,": "a b",
    "time,a,time,b|0,5,0.5,7|1,6,1.5,8|2,4": "a b",
    "time,b,time,a|0.5,7,0,5|1.5,8,1,6|,,2,4": "a b",
    "time,a,,time,b,|0,5,,0.5,7,|1,6,,1.5,8,|2,4,,,,": "a b",
    "X[s],a,X[s],b|0,5,0.5,7|1,6,1.5,8|2,4,,": "a b",
    "1: Time,1: a,2: Time,2: a|0,5,0.5,7|1,6,1.5,8|2,4,,": "1:_a 2:_a",
    "Acc Time,a,Gyro Time,b|0,5,0.5,7|1,6,1.5,8|2,4,,": "a b",
    "t1,a,t2,b|0,5,0.5,7|1,6,1.5,8|2,4,,": "a b",
    "Time,a,Time.1,b|0,5,0.5,7|1,6,1.5,8|2,4,,": "a b",
    "Time (s),a,Time (ms),b|0,5,500,7|1,6,1500,8|2,4,,": "a b",
    "Time,a,Time,b|s,V,ms,V|0,5,500,7|1,6,1500,8|2,4,,": "a b",
    "Time (s),a,Time (flow) (s),flow|0,5,0.5,7|1,6,1.5,8|2,4,,": "a flow",
    "a,time,b,time|5,0,7,0.5|6,1,8,1.5|4,2,,": "a b",
    "x_time,y_time,x,y|0,0.5,5,7|1,1.5,6,8|2,,4,": "x y",
    "P Time,P Value,V Time,V Value|@0,5,@0.5,7|@1,6,@1.5,8|@2,4,,": "P_Value V_Value",
    "pump,,valve,|@0,5,@0.5,7|@1,6,@1.5,8|@2,4,,": "pump valve",
    "pump,,valve,|Time,Value,Time,Value|@0,5,@0.5,7|@1,6,@1.5,8|@2,4,,": "pump/Value valve/Value",
    "Tag,Time,Value,Tag,Time,Value|a,@0,5,b,@0.5,7|a,@1,6,b,@1.5,8|a,@2,4,,,": "a b",
    "Time,a,Quality,Time,b,Quality|@0,5,Good,@0.5,7,Good|@1,6,Good,@1.5,8,Good|@2,4,Good,,,": "a b",
    "Date;Time;a;Date;Time;b|14.03.2026;00:00:00;5;14.03.2026;00:00:00,5;7|"
    "14.03.2026;00:00:01;6;14.03.2026;00:00:01,5;8|14.03.2026;00:00:02;4;;;": "a b",
}


@pytest.mark.parametrize("content", CHANNELS)
def test_each_channel_goes_by_its_own_time(read, content):
    first, second = (name.replace("_", " ") for name in CHANNELS[content].split())
    assert read(content) == {first: {0: 5, 1: 6, 2: 4}, second: {0.5: 7, 1.5: 8}}


@pytest.mark.parametrize(
    "content",
    [
        "time,a,cycle time,b|0,1,1.5,5|1,1,0.9,6|2,1,1.2,7",
        "time,a,created_at,b|@0,1,@3,5|@1,1,@4,6|@2,1,@5,7",
        "time_utc,a,time_local,b|@0,1,@3,5|@1,1,@4,6|@2,1,@5,7",
        "time,a,pump time,b|0,1,0,5|1,1,0.5,6|2,1,1,7",
        "Test Time,a,Step Time,b|0,1,0,5|1,1,1,6|2,1,0,7",
        "time,tz,b|@0,1,5|@1,2,6|@2,3,7",
        "time,a,uptime,b|0,1,1,5|1,1,2,6|2,1,3,7",
        "time,a,a_TMx,b,c|@0,1,@0.2,5,1|@1,1,@1.7,6,1|@2,1,@2.1,7,1",
        "time,gust,gust time,b|@0,1,@0.2,5|@1,1,@1.7,6|@2,1,@2.1,7",
        "time,a,service time,b|@0,1,@0,5|@1,1,@0,6|@2,1,@0,7",
    ],
)
def test_other_times_in_a_row_do_not_move_its_values(read, content):
    assert read(content)["b"] == {0: 5, 1: 6, 2: 7}


HEADERS = {
    "time,T,T": ["T", "T 2"],
    "time,T,T,T 2": ["T", "T 3", "T 2"],
    ",in,out|time,T,T": ["in/T", "out/T"],
    ",in,,out,|time,T,p,T,p": ["in/T", "in/p", "out/T", "out/p"],
    "time,in,,out,|,T,p,T,p": ["in/T", "in/p", "out/T", "out/p"],
    ",in,in,out|,T,p,T|time,,,": ["in/T", "p", "out/T"],
    "sep=,|Tool||,U7,U7|,out,in|,Analog,Analog|DD.MM.YYYY hh:mm:ss,[W],[W]": ["out", "in"],
    "timestamps,a,b": ["a", "b"],
    "Test Time (s),a,b": ["a", "b"],
    "# time,a,b": ["a", "b"],
    "# by hand|#when,a,b": ["a", "b"],
    "datetime,a,b|20d,14n,14n": ["a", "b"],
}


@pytest.mark.parametrize("header", HEADERS)
def test_a_header_gives_each_column_a_name_of_its_own(read, header):
    names = HEADERS[header]
    cells = ",".join(map(str, range(len(names))))
    stamp = "" if "Test" in header else "@"
    found = read(f"{header}|{stamp}0,{cells}|{stamp}1,{cells}")
    assert found == {name: {0: at, 1: at} for at, name in enumerate(names)}


def test_a_closing_header_names_the_repeated_columns(read):
    found = read("time,fan,T,T,|0,9,1,2,|1,9,1,2,|time,fan,T,T,|,Board,Disk 1,Disk 2,")
    assert list(found) == ["fan", "Disk 1/T", "Disk 2/T"]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("Quality", "Good (non-specific)", "Bad_CommFailure"),
        ("Quality", "192", "0"),
        ("quality", "192", "516"),
        ("quality_code", "0xC0", "0x18"),
        ("StatusCode", "0", "2150694912"),
        ("Validity", "1", "0"),
        ("is_valid", "true", "false"),
        ("Questionable", "False", "True"),
        ("status", "OK", "Error"),
        ("Status", "0", "1"),
        ("flag", "", "1"),
        ("qc", "1", "4"),
    ],
)
def test_values_marked_as_bad_are_counted_and_left_out(read, caplog, name, good, bad):
    rows = [(0, 9, bad), (1, 5, good), (2, 6, good)]
    long = f"time,tag,value,{name}|" + "|".join(f"{t},a,{v},{q}" for t, v, q in rows)
    assert read(long, skipped=1) == {"a": {1: 5, 2: 6}}
    assert "line 2: a is marked as bad" in caplog.text
    assert read(long, exclude=name) == {"a": {0: 9, 1: 5, 2: 6}}
    wide = f"time,a (V),a {name},b,b_{name}|" + "|".join(
        f"{t},{v},{q},1,{good}" for t, v, q in rows
    )
    assert read(wide, skipped=1) == {"a (V)": {1: 5, 2: 6}, "b": {0: 1, 1: 1, 2: 1}}


@pytest.mark.parametrize("header", ["a,a_qc,b,b_qc,c,c_qc", "a,QC,b,QC.1,c,QC.2"])
@pytest.mark.parametrize(("good", "bad"), [(1, 0), (0, 1), (192, 0)])
def test_the_marks_of_a_dead_sensor_are_not_taken_for_good(read, header, good, bad):
    rows = f"0,9,{bad},1,{good},1,{good}|1,9,{bad},2,{good},2,{good}"
    assert list(read(f"time,{header}|{rows}", skipped=2)) == ["b", "c"]


def test_opc_codes_hold_in_a_log_that_is_mostly_bad(read):
    rows = "|".join(f"{t},a,9,0" for t in range(20))
    assert read(f"time,tag,value,quality|{rows}|20,a,5,192", skipped=20) == {"a": {20: 5}}


def test_one_mark_may_judge_a_whole_row(read):
    assert read("time,a,b,valid|0,1,2,1|1,0,0,0", skipped=2) == {"a": {0: 1}, "b": {0: 2}}


@pytest.mark.parametrize(
    "content",
    [
        "time,a,status|0,1,1|1,2,1|2,3,0",
        "time,pump,pump_status|0,1,1|1,2,1|2,3,0",
        "time,a,quality|0,1,5|1,2,6|2,3,5",
        "time,signal,signal_quality|0,1,87|1,2,91|2,3,0",
        "time,a,air quality|0,1,1|1,2,1|2,3,0",
    ],
)
def test_a_measured_status_or_quality_stays_a_sensor(read, content):
    assert [len(values) for values in read(content).values()] == [3, 3]


def test_laps_are_laid_end_to_end(read, caplog):
    times = [k for length in (700, 900, 30) for k in range(length)]
    wide = "time,a|" + "|".join(f"{time / 4},{at}" for at, time in enumerate(times))
    assert read(wide) == {"a": {at / 4: at for at in range(len(times))}}
    assert "starts again on line 702; its 3 runs" in caplog.text
    rows = (f"{time},{name},{at}" for at, time in enumerate(times) for name in "ab")
    expected = {at: at for at in range(len(times))}
    assert read("time,sensor,value|" + "|".join(rows)) == {"a": expected, "b": expected}


@pytest.mark.parametrize(
    "times",
    [
        range(50, 0, -1),
        [*range(30, 60), *range(30)],
        [*range(30), *range(30)],
        [*range(40), *range(10, 60)],
        [*range(0, 60, 2), *range(1, 60, 2)],
        [0, 1, 2, 3, 0],
        *(random.Random(seed).sample(range(size), size) for seed in range(4) for size in (6, 99)),
    ],
)
def test_rows_out_of_order_keep_their_times(read, times):
    assert read("time,a|" + "|".join(f"{t},{t}" for t in times)) == {"a": {t: t for t in times}}


def test_a_table_sorted_by_sensor_has_no_laps(read):
    found = read("time,sensor,value|" + "|".join(f"{t},{n},1" for n in "ab" for t in range(4)))
    assert list(found["b"]) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "content",
    [
        "X,CH1,Start,Increment,|Sequence,Volt,-1e-3,1e-3|0,5.0,|1,6.0,|2,4.5,",
        "X,CH1,Start,Increment|Sequence,Volt,-1e-3,1e-3|0,5.0|1,6.0|2,4.5",
        "Time(s),CH1,t0 = -1e-3s, tInc = 1e-3,|,5.0,,|,6.0,,|,4.5,,",
        "CH1,t0 =-1e-3, tInc = 1e-3,|5.0,,|6.0,,|4.5,,",
        "# Sample rate: 1 kHz|# Start: -1 ms|CH1|5.0|6.0|4.5",
        "Sample Interval (ms);1|Start;-0,001||Index;CH1|1;5,0|2;6,0|3;4,5",
        "Interval:,1mS|Start:,-1mS|Probe:,10X||index,CH1|1,5.0|2,6.0|3,4.5",
        "Vertical Units,V|Source,CH1|Second,Value|-1e-3,5.0|0,6.0|1e-3,4.5",
        "# by rig 4|# columns: time CH1|-1e-3 5.0|0 6.0|1e-3 4.5",
        "x-axis,CH1|second,Volt|-1.0E-03,5.0|+0.0E+00,6.0|+1.0E-03,4.5",
        "Model,X1|Sample Interval,1e-3|Record Length,3||TIME,CH1|-1e-3,5.0|0,6.0|1e-3,4.5",
        "Record Length,3,,-0.001,5.0,|Sample Interval,1e-3,,0.000,6.0,|Source,CH1,,0.001,4.5,",
    ],
)
def test_an_oscilloscope_states_its_clock_in_many_ways(read, content):
    assert read(content) == {"CH1": {-0.001: 5, 0: 6, 0.001: 4.5}}


def test_channels_may_be_numbered(read):
    assert list(read("x-axis,1,2|second,Volt,Volt|0.0,1,2|0.1,1,2")) == ["1", "2"]


def test_a_stated_start_may_be_a_date(read):
    found = read("Start time,@2|Sampling rate,4,Hz|T,b|1,2|3,4")
    assert found == {"T": {2: 1, 2.25: 3}, "b": {2: 2, 2.25: 4}}


@pytest.mark.parametrize(
    "start", [0, 84_200_000, 268_420_000, 500_000_123, 1_500_000_123, 3 * 10**9]
)
@pytest.mark.parametrize("step", [4000, 20_000])
def test_microseconds_since_boot_are_not_taken_for_seconds(read, start, step):
    times = [start + k * step + k % 3 for k in range(300)]
    content = "timestamp,a|" + "|".join(f"{time},1" for time in times)
    with pytest.raises(InputError, match="--time-unit us"):
        read(content)
    assert list(read(content, time_unit="us")["a"]) == [time / 1e6 for time in times]


@pytest.mark.parametrize(("start", "step"), [(5 * 10**6, 3600), (5 * 10**6, 2), (17 * 10**8, 607)])
def test_slow_logs_in_seconds_need_no_option(read, start, step):
    found = list(read("time,a|" + "|".join(f"{start + k * step},1" for k in range(9)))["a"])
    assert found[1] - found[0] == step


@pytest.mark.parametrize(
    ("name", "one", "two"),
    [
        ("tz_cd", "CET", "CEST"),
        ("Time Zone", "Europe/Berlin", "Africa/Cairo"),
        ("offset", "+01:00", "+02:00"),
        ("utc_offset", "1", "2"),
        ("UTC offset (min)", "60", "120"),
        ("utc_offset_seconds", "3600", "7200"),
    ],
)
def test_a_column_may_give_each_row_its_zone(read, name, one, two):
    assert read(f"time,{name},a|@0,{one},1|@0,{two},2") == {"a": {-3600: 1, -7200: 2}}


def test_an_unclear_zone_is_refused_until_it_is_given(read):
    with pytest.raises(InputError, match="'CST' is unclear; give --timezone"):
        read("time,tz,a|@0,CST,1")
    assert read("time,tz,a|@0,CST,1", timezone="-06:00") == {"a": {6 * 3600: 1}}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("18.5 °C;-2 °C;0 °C", [18.5, -2, 0]),
        ("1.05 kW;950 W;1.2 MW", [1050, 950, 1.2e6]),
        ("1013 hPa;1012 hPa;1011 hPa", [1013, 1012, 1011]),
        ("45%;46,5%;47%", [45, 46.5, 47]),
        ("900 µV;1.1 mV;2 mV", [0.0009, 0.0011, 0.002]),
        ("3 m3/h;4 m3/h;5 m3/h", [3, 4, 5]),
        ("512 KiB;1 MiB;2 MiB", [2**19, 2**20, 2**21]),
        ("900 ms;1.5 s;2 min", [0.9, 1.5, 120]),
        ("950;1.2 K;2 Mil", [950, 1200, 2e6]),
    ],
)
def test_a_sensor_has_one_unit_whatever_its_prefixes(read, cells, values):
    rows, expected = list(enumerate(cells.split(";"))), {"a": dict(enumerate(values))}
    assert read("time;a|" + "|".join(f"{t};{cell}" for t, cell in rows)) == expected
    assert read("time;sensor;value|" + "|".join(f"{t};a;{cell}" for t, cell in rows)) == expected


def test_a_value_in_another_unit_is_skipped(read):
    assert read("time,a|0,20 °C|1,70 °F|2,21 °C", skipped=1) == {"a": {0: 20, 2: 21}}
    assert read("time,a|0,20|1,7x|2,21", skipped=1) == {"a": {0: 20, 2: 21}}


def test_a_quantity_may_still_name_a_sensor(read):
    assert list(read("time,depth,T|0,10cm,1|0,20cm,2|1,10cm,1|1,20cm,2")) == ["10cm/T", "20cm/T"]


def test_a_commented_calendar_with_marks_for_missing(read):
    content = "#YY MM DD hh mm a b|#yr mo dy hr mn m/s m|2026 03 14 00 01 4 MM|2026 03 14 00 00 5 7"
    assert read(content) == {"a": {0: 5, 60: 4}, "b": {0: 7}}


def test_each_site_of_an_rdb_file_has_its_own_columns(read):
    content = "datetime,7_060|20d,14n|@0,1|# next|datetime,9_065|20d,14n|@0,2"
    assert read(content) == {"7_060": {0: 1}, "9_065": {0: 2}}


def test_an_rdb_file_names_its_only_site(read):
    assert list(read("site_no,datetime,a|15s,20d,14n|01,@0,1|01,@1,1")) == ["01/a"]


def test_milliseconds_may_have_a_column_of_their_own(read):
    assert read("time,Millitm,a|@0,250,1|@0,750,2") == {"a": {0.25: 1, 0.75: 2}}


def test_words_that_begin_with_a_digit_are_no_values(read):
    assert list(read("time,net,firmware,a|0,4G,1.2b,1|1,5G,1.2b,2")) == ["a"]


def test_a_missing_first_value_does_not_shift_a_stated_clock(read):
    found = read("Increment,0.5|a,b|NaN,2|3,4|5,6|the end", skipped=1)
    assert found == {"a": {0.5: 3, 1: 5}, "b": {0: 2, 0.5: 4, 1: 6}}


def test_elapsed_time_beside_the_time_is_no_sensor(read):
    assert list(read("time,seconds_elapsed,a|@0,0.5,1|@1,1.5,2")) == ["a"]


def test_too_many_columns_are_refused(read):
    with pytest.raises(InputError, match="50,001 columns are over the limit of 10,000"):
        read("time," + ",".join(f"s{k}" for k in range(50_000)) + "|0" + ",1" * 50_000)


def test_columns_that_were_written_one_after_the_other_have_no_laps(read):
    found = read("time,a,b|0,1,|1,2,|2,3,|0,,4|1,,5|2,,6")
    assert list(found["b"]) == [0, 1, 2]


@pytest.mark.parametrize(
    "header", ["time,a,time,b", "t1,a,t2,b", "Acc Time,a,Gyro Time,b", "time a,a,time b,b"]
)
@pytest.mark.parametrize("zero", ["0", "0.000", "0.000000E+0"])
@pytest.mark.parametrize(("length", "padded"), [(3, 1), (3, 5), (40, 40), (900, 3000)])
@pytest.mark.parametrize("is_first", [False, True])
def test_zeros_that_pad_a_short_channel_are_no_readings(
    read, caplog, header, zero, length, padded, is_first
):
    long = {k / 2: k % 7 + 1 for k in range(length + padded)}
    short = {k / 2 + 0.25: k % 5 for k in range(length)}
    cells = [f"{t},{v}" for t, v in short.items()] + [f"{zero},{zero}"] * padded
    order = slice(None, None, -1 if is_first else 1)
    rows = zip([f"{t},{v}" for t, v in long.items()], cells, strict=True)
    found = read("|".join([header, *(",".join(row[order]) for row in rows)]))
    assert found == dict(zip("ab", (long, short)[order], strict=True))
    [warning] = caplog.messages
    assert f"left out {padded} closing rows of zeros as padding, from line {length + 2}" in warning


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("time,a,time,b|@0,5,@1,7|@2,6,0,0|@4,4,0,0|@6,3,0,0", {"b": {1: 7}}),
        ("time,a,time,b|0,5,0,0|1,6,0,0|2,4,0,0", {}),
        ("id,time,a,time,b|x,0,5,1,7|x,1,6,2,8|x,2,4,0,0|x,3,4,0,0", {"b": {1: 7, 2: 8}}),
        ("time,a,b|1,5,7|2,6,8|0,0,0|0,0,0|", {"b": {1: 7, 2: 8}}),
        ("time,a,time,b,note|0,5,1,7,x|1,6,2,8,y|2,4,0,0,z|3,4,0,0,x", {"b": {1: 7, 2: 8}}),
        # These zeros are readings.
        ("time,a,time,b|0,5,0,0|1,6,1,0|2,4,2,0", {"b": {0: 0, 1: 0, 2: 0}}),
        ("time,a,time,b|0,5,-2,7|1,6,-1,8|2,4,0,0|3,4,0,0", {"b": {-2: 7, -1: 8, 0: 0}}),
        ("time,a,b|2,5,7|1,6,8|0,0,0", {"b": {2: 7, 1: 8, 0: 0}}),
        ("time,a,b|0,0,0", {"b": {0: 0}}),
        ("# Sample rate: 1 Hz|a,b|5,7|0,0|0,0", {"b": {0: 7, 1: 0, 2: 0}}),
    ],
)
def test_only_zeros_that_turn_the_time_back_are_padding(read, content, wanted):
    found = read(content)
    assert found.pop("a")
    assert found == wanted


@pytest.mark.parametrize(("mark", "decimal"), [(",", "."), (".", ",")])
def test_a_mark_in_the_times_that_may_group_thousands_is_reported(read, caplog, mark, decimal):
    content = f"time (s);a|1{mark}203;2{decimal}5|1{mark}303;3{decimal}5"
    assert read(content) == {"a": {1.203: 2.5, 1.303: 3.5}}
    assert f"if it groups thousands, give --decimal '{decimal}'" in caplog.text
    caplog.clear()
    assert read(content, decimal=decimal) == {"a": {1203: 2.5, 1303: 3.5}}
    assert read(content.replace(f"|1{mark}", f"|0{mark}")) == {"a": {0.203: 2.5, 0.303: 3.5}}
    assert not caplog.text
