"""Each spelling is written from known times, and must read back as those times."""

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.questions import Question
from evaluate.inputs.tables import open_table
from evaluate.inputs.times.dates import find_zone
from evaluate.inputs.times.durations import DurationReader
from evaluate.inputs.times.instants import InstantReader
from queueing import InputError

MINUTES = np.sort(np.random.default_rng(0).choice(20 * 24 * 60, 80, replace=False))
TIMES = pd.Timestamp("2026-03-02") + pd.to_timedelta(MINUTES, "min")
DAY = 86_400


def read_table(source):
    opened = open_table(source)
    return opened.load(opened.headers)


def answers(read, *arguments, **options):
    with pytest.raises(Question) as question:
        read(*arguments, **options)
    return [answer.settings for answer in question.value.answers]


def seconds(times):
    return (times - pd.Timestamp(0)).total_seconds().to_numpy()


def instants(*columns, **options):
    table = read_table(pd.DataFrame({f"t{n}": cells for n, cells in enumerate(columns)}))
    reader = InstantReader(table, **options)
    return reader.resolve({"t0": reader.parse(list(table.frame))})["t0"]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M", "%Y.%m.%d. %H:%M", "%y-%m-%d %H:%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%y, %H.%M.%S", "%d.%m.%Y %H.%M", "%d/%m/%Y %Hh%M"),
        *("%a %d/%m/%Y %H:%M", "%A, %B %d, %Y at %I:%M:%S\u202f%p", "%a %b %d %H:%M:%S %Y", "%H:%M %d/%m/%Y"),
        *("%d/%b/%y %I:%M %p", "%d-%b-%y %I.%M.%S.000000 %p", "%d%b%Y:%H:%M:%S", "%d/%b/%Y:%H:%M:%S"),
        *("%Y%m%dT%H%M%S", "%Y%m%d %H%M", "%Y%m%d_%H%M%S", "%y%m%d %H:%M:%S", "%Y-%m-%d-%H.%M.%S"),
        *("%y%m%d%H%M", "%Y%m%d%H%M", "%y%m%d%H%M%S", "%Y%m%d%H%M%S", "%d%m%Y%H%M"),
        *("%d. März %Y um %H:%M Uhr", "%d mars %Y à %H:%M", "%Y年%m月%d日 %H:%M", "%Y-%m-%d %H:%M:%S,000"),
        *("%Y-%m-%d %H:%M NPT", "%Y-%m-%d %Hh%Mm%Ss", "%Y-%-m-%-d %-H:%-M:%-S"),
    ],
)
def test_dates_with_times(spelling):
    assert instants(TIMES.strftime(spelling)).wall == pytest.approx(seconds(TIMES), abs=1e-3, rel=0)


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        *(("Z", 0), (" UTC", 0), ("+01:00", 1), (" -0530", -5.5), ("+02", 2), (" UTC+1", 1), (" GMT-3", -3)),
        *((" EST", -5), (" (CET)", 1), (" GMT+0100 (Central European Time)", 1), (" +0000 UTC", 0)),
        *((" Asia/Tokyo", 9), ("+09:00[Asia/Tokyo]", 9)),
    ],
)
def test_zones(zone, hours):
    parsed = instants(TIMES.strftime("%a %b %d %Y %H:%M:%S") + zone)
    assert parsed.wall.tolist() == seconds(TIMES).tolist()
    assert set(parsed.offset) == {hours * 3600}


@pytest.mark.parametrize("zone", ["America/Chicago", "America/New_York"])
def test_summer_time_by_name(zone):
    parsed = instants(TIMES.tz_localize("UTC").tz_convert(zone).strftime("%b %d, %Y %I:%M %p %Z"))
    assert (parsed.wall - parsed.offset).tolist() == seconds(TIMES).tolist()


def test_a_zone_name_that_fits_several_is_asked_for():
    cells = ["2026-03-02 10:00 IST", "2026-03-02 10:00 PST"]
    with pytest.raises(InputError, match=r"row 1: .*IST.*log.time_zone"):
        instants(cells)
    assert instants(cells, zone=find_zone("asia/kolkata")).offset.tolist() == [5.5 * 3600, -8 * 3600]


@pytest.mark.parametrize("per_second", [1, 1000, 10**6])
def test_unix_times(per_second):
    parsed = instants((seconds(TIMES) * per_second).astype(int))
    assert parsed.wall.tolist() == seconds(TIMES).tolist()


def test_spreadsheet_dates():
    serial = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert instants(serial).wall.tolist() == seconds(TIMES).tolist()


@pytest.mark.parametrize("date", ["%Y-%m-%d", "%y%m%d", "%d/%m/%Y", "%Y-%m-%d 00:00:00"])
@pytest.mark.parametrize("clock", ["%H:%M:%S", "%I:%M %p", "%H%M", "%H%M%S", "%H.%M", "1899-12-30 %H:%M"])
def test_two_columns(date, clock):
    assert instants(TIMES.strftime(date), TIMES.strftime(clock)).wall.tolist() == seconds(TIMES).tolist()


def test_two_digit_years_may_be_of_the_last_century():
    assert (
        instants(["990201", "990213"]).wall.tolist()
        == seconds(pd.to_datetime(["1999-02-01", "1999-02-13"])).tolist()
    )


def test_a_weekday_settles_the_order_and_a_setting_holds_after_it():
    days = pd.date_range("2026-03-02", periods=8)
    assert instants(days.strftime("%a %m/%d/%Y")).wall.tolist() == seconds(days).tolist()
    assert instants(days.strftime("%a %d/%m/%Y"), date_order="dmy").wall.tolist() == seconds(days).tolist()
    assert answers(instants, days.strftime("%d/%m/%y")) == [{"date_order": "dmy"}, {"date_order": "mdy"}]


@pytest.mark.parametrize(
    "cell",
    ["", "N/A", "NULL", "0000-00-00 00:00:00", "1900-01-01", "1970-01-01 00:00", "9999-12-31", "1/1/0001"],
)
def test_placeholders_are_blank(cell):
    assert np.isnan(instants([cell, *TIMES.astype(str)]).wall).tolist() == [True] + [False] * len(TIMES)


@pytest.mark.parametrize(
    ("cells", "options", "pattern"),
    [
        (["2026-03-02 10:00", "2026-02-30 10:00"], {}, "row 2: t0 .*Write it as"),
        (["2026-03-02 10:00", "2026-03-02 25:00"], {}, "row 2: t0 .*Write it as"),
        (["Mar 5 08:00:00"], {}, "row 1: t0 .*year"),
        (["13/03/2026", "14/03/2026", "03/15/2026"], {}, "row 3: t0 .*dmy"),
        ([1701010000, 1701010030], {}, "t0 may hold Unix times or packed dates"),
        ([260305, 260306], {"unit": "seconds"}, r"t0 .*260305.*log\.arrival_unit"),
        (["2026-01-03", "2026-02-03", "13/03/2026", "14/03/2026"], {}, "t0 .*swapped"),
        (["2.02603E+13"] * 5, {}, "row 1 .*t0 .*rounded"),
    ],
)
def test_unreadable_or_ambiguous_times_are_refused(cells, options, pattern):
    with pytest.raises(InputError, match=pattern):
        instants(cells, **options)


def durations(cells, header="work", unit=None, hours_a_day=None, span=DAY):
    table, notes = read_table(pd.DataFrame({header: cells})), []
    return DurationReader(table, unit, hours_a_day, span, notes).read(table.frame.columns[0]).tolist(), notes


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *(("1h30", 5400), ("1 hour and 5 mins", 3900), ("PT1H2M3.5S", 3723.5), ("26:00:00", 93_600)),
        *(("1 day, 2:00:00", 93_600), ("1.02:00:00", 93_600), ("1 02:00:00", 93_600), ("1:02:00:00", 93_600)),
        *(
            ("12/30/1899 01:08:04", 4084),
            ("1970-01-02 00:00:04", 86_404),
            ("12:08:04 AM", 484),
            ("1 Std. 8 Min.", 4080),
        ),
        *(("1900-01-01 02:00:00", 93_600), ("1899-12-30 02:00:00", 7200), ("0 days 00:00:30", 30)),
    ],
)
def test_durations(cell, expected):
    assert durations([cell]) == ([expected], [])


@pytest.mark.parametrize(
    ("header", "expected"),
    [("Talk time (s)", 90), ("HandleTimeSeconds", 90), ("duration_in_minutes", 5400), ("Spent [min]", 5400)],
)
def test_a_unit_in_the_header(header, expected):
    assert durations([90], header)[0] == [expected]


def test_working_days():
    hours, notes = durations(["1d", "1w 1d 2h", "30m"])
    assert (np.array(hours) / 3600).tolist() == [8, 50, 0.5]
    assert "8 hours" in notes[0] and "log.hours_a_day" in notes[0]
    assert durations(["1d", "1d 14h"])[0] == [DAY, 38 * 3600]
    assert durations(["2 business days"])[0] == [16 * 3600]
    assert durations(["1d"], hours_a_day=7.5) == ([7.5 * 3600], [])


def test_two_part_clock_times():
    assert durations(["1:30"], "time (hh:mm)") == durations(["1:30"], unit="hours") == ([5400], [])
    lengths, notes = durations(["1:30"])
    assert lengths == [90] and "log.handling_unit" in notes[0]


@pytest.mark.parametrize("separator", ".,")
def test_thousands_among_plain_numbers(separator):
    assert durations([f"4{separator}084", "303", ""], unit="s")[0][:2] == [4084, 303]
    assert durations(["4.084", "0.303"], unit="minutes")[0] == pytest.approx([245.04, 18.18])


def test_minutes_that_a_spreadsheet_saved_as_hours():
    assert durations(["5:28", "25:10:00"])[0] == [328, 1510]
    assert durations(["5:28", "1:10:00"])[0] == [328, 4200]


def test_no_absurd_unit_is_advised_or_taken():
    likely = [{"handling_unit": unit} for unit in ("hours", "days", "minutes")]
    assert answers(durations, [0.15] * 60, span=10 * DAY) == likely
    assert answers(durations, [0.15] * 60, unit="seconds", span=10 * DAY) == likely
    assert answers(durations, [180] * 60, "work (days)") == [
        {"units.work (days)": unit} for unit in ("seconds", "minutes", "hours")
    ]
    assert answers(instants, [2, 5, 30]) == [{"arrival_unit": unit} for unit in ("minutes", "hours", "days")]


@pytest.mark.parametrize("year", [1975, 1999, 2026])
def test_serial_dates_of_any_likely_year(year):
    times = TIMES - pd.DateOffset(years=2026 - year)
    serials = (times - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    assert instants(serials).wall == pytest.approx(seconds(times), abs=0.01)
    assert instants(serials // 1, serials % 1).wall == pytest.approx(seconds(times), abs=0.01)


def test_durations_that_pandas_wrote_to_a_workbook(tmp_path):
    lengths = pd.to_timedelta([90, 12_960, 100_000], "s")
    pd.DataFrame({"work": lengths, "plain": [0.2, 0.3, 0.4]}).to_excel(tmp_path / "log.xlsx", index=False)
    reader = DurationReader(read_table(tmp_path / "log.xlsx"), None, None, DAY, [])
    assert reader.read("work") == pytest.approx([90, 12_960, 100_000])
    assert {"handling_unit": "hours"} in answers(reader.read, "plain")
