"""One generated log in many shapes. A job comes every 4 hours, waits 10 minutes, and takes 3.6 hours."""

import logging

import numpy as np
import pandas as pd
import pytest

from evaluate.queue_file import open_queue, read_queue
from evaluate.review_log.diagnostics import log_warnings
from evaluate.review_log.jobs import ABANDONED, OPEN, SERVED
from queueing import InputError

ARRIVAL = pd.Series(pd.date_range("2026-03-05 08:00", periods=61, freq="4h"))
START = ARRIVAL + pd.Timedelta("10min")
END = START + pd.Timedelta("3.6h")
LABEL = pd.Series(np.resize(["urgent", "routine", "routine"], 61))
CLASSES = "classes: [{label: urgent, cost: 10}, {label: routine, cost: 1}]"
HOUR = pd.Timedelta("1h")
FIFTH = ARRIVAL.index % 5 == 2


def plain(**columns):
    frame = pd.DataFrame({"arrival_time": ARRIVAL, "handling_time": "3:36:00", "label": LABEL} | columns)
    return frame.drop(columns=[name for name, cells in columns.items() if cells is None])


@pytest.fixture
def read(tmp_path):
    def read(frame, options="", classes=CLASSES):
        frame.to_csv(tmp_path / "log.csv", index=False)
        (tmp_path / "queue.yaml").write_text(f"log: {{path: log.csv, {options}}}\n{classes}")
        file = open_queue(tmp_path / "queue.yaml")
        log = file.read_log(file.log_path)
        return file.system(log), log

    return read


def assert_is_the_plain_log(system, log):
    assert (len(log), system.load) == (61, pytest.approx(0.9))
    assert system.service_rates == pytest.approx([1 / 3.6] * 2)


def clock(times):
    return times.dt.strftime("%H:%M:%S")


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"handling_time": None, "started": START, "finished": END}, ""),
        ({"handling_time": None, "a": START, "b": END}, "columns: {start_time: a, end_time: b}"),
        ({"handling_time": None, "started": START, "b": END}, "columns: {handling_time: b}"),
        ({"handling_time": None, "start": clock(START), "end": clock(END)}, ""),
        ({"handling_time": None, "Wait (min)": 10, "end": END}, ""),
        ({"end_time": END}, ""),
        ({"handling_time": None, "Duration (min)": 216, "wait": 600}, "handling_unit: seconds"),
        ({"handling_time": None, "duration": "3:46:00", "talk_time": "3:36:00", "wait": "10m"}, ""),
        ({"handling_time": None, "a": "3h", "b": "36m", "start": START}, "columns: {handling_time: [a, b]}"),
        ({"handling_time": None, "Duration (HHMMSS)": 33600, "start": START}, ""),
        ({"handling_time": None, "Time spent (days)": 0.45, "start": START}, "hours_a_day: 8"),
        ({"arrival_time": None, "Created (UTC)": ARRIVAL - HOUR, "start": START}, "time_zone: Europe/Paris"),
        (
            {"arrival_time": ARRIVAL - HOUR, "start": START - HOUR},
            "time_zone: Europe/Paris, written_zone: UTC",
        ),
        ({"queue_time": "10m"}, ""),
        ({"arrival_time": None, "Date": ARRIVAL.dt.date, "Time": clock(ARRIVAL), "start": START}, ""),
        ({"arrival_time": clock(ARRIVAL), "arrival_date": ARRIVAL.dt.date, "start": START}, ""),
        (
            {"arrival_time": None, "a": ARRIVAL.dt.strftime("%y%m%d"), "b": clock(ARRIVAL), "start": START},
            "columns: {arrival_time: [a, b]}",
        ),
        ({"handling_time": None, "AHT (min)": 216, "start": START}, "columns: {handling_time: AHT (min)}"),
        ({"handling_time": None, "aht": 216, "start": START}, "columns: {handling_minutes: aht}"),
        ({"start": START.dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")}, "time_zone: Asia/Tokyo"),
    ],
)
def test_shapes_of_times(read, columns, options):
    system, log = read(plain(**columns).sample(frac=1, random_state=0), options)
    assert_is_the_plain_log(system, log)
    assert (log.when(0), set(log.waited), set(log.end - log.start)) == (
        "Thu 2026-03-05 08:00",
        {600},
        {12_960},
    )
    assert log.notes == []


def test_typed_rates_need_no_column(read):
    typed = CLASSES.replace("cost", "service_rate: 0.25, cost")
    assert read(plain(handling_time=None), classes=typed)[0].load == pytest.approx(1)
    with pytest.raises(InputError, match=r"no 'handling_time'.*service_rate.*handling_time to talk"):
        read(plain(handling_time=None, **{f"field_{n}": ARRIVAL.index for n in range(20)}, talk="3:36:00"))
    with pytest.raises(InputError, match="no 'handling_time'"):  # the wait is in this time too
        read(plain(handling_time=None, resolved=END))


@pytest.mark.parametrize(
    ("columns", "options", "outcome"),
    [
        ({"handling_time": np.where(FIFTH, "", "3:36:00")}, "", OPEN),
        ({"handling_time": np.where(FIFTH, "0:00:00", "3:36:00")}, "", OPEN),
        (
            {
                "handling_time": np.where(FIFTH, "0:05:00", "3:36:00"),
                "outcome": np.where(FIFTH, "HANG", "AGENT"),
            },
            "",
            ABANDONED,
        ),
        (
            {
                "handling_time": np.where(FIFTH, "0:05:00", "3:36:00"),
                "status": np.where(FIFTH, "In Progress", "Done"),
            },
            "",
            SERVED,
        ),
        ({"handling_time": np.where(FIFTH, "", "3:36:00"), "Abandoned": FIFTH}, "", ABANDONED),
        ({"status": np.where(FIFTH, "weg", "fertig")}, "outcomes: {Weg: gave up}", ABANDONED),
        ({"status": np.where(FIFTH, "Abandoned", "Not abandoned")}, "", ABANDONED),
        ({"handling_time": np.where(FIFTH, "-1", "3:36:00")}, "", OPEN),
        (
            {
                "handling_time": None,
                "start": START.astype(str).mask(FIFTH, "0"),
                "end": END.astype(str).mask(FIFTH, "1/0/1900 0:00"),
            },
            "",
            OPEN,
        ),
        ({"status": np.where(FIFTH, "left up", "removed")}, "", SERVED),
        ({"handling_time": None, "start": START.mask(FIFTH), "end": END}, "", ABANDONED),
        ({"handling_time": None, "start": START.mask(FIFTH), "end": END.mask(FIFTH)}, "", OPEN),
        (
            {"handling_time": None, "start": START, "end": END.mask(FIFTH, pd.Timestamp("1900-01-01"))},
            "",
            SERVED,
        ),
    ],
)
def test_jobs_with_no_whole_review_are_arrivals_alone(read, columns, options, outcome):
    system, log = read(plain(**columns), options)
    assert_is_the_plain_log(system, log)
    assert log.outcome.tolist() == np.where(FIFTH, outcome, SERVED).tolist()


@pytest.mark.parametrize("step", [1, -1])
def test_a_row_for_each_status(read, step):
    rows = [
        plain(id=ARRIVAL.index, state=state, handling_time=work, label=label)
        for state, work, label in (("new", "", ""), ("open", "0", ""), ("closed", "3:36:00", LABEL))
    ]
    system, log = read(pd.concat(rows)[::step])
    assert_is_the_plain_log(system, log)
    assert log.is_labelled.all() and "122 rows repeat" in log.notes[0]


def test_a_row_for_each_event(read):
    events = {"new": ARRIVAL, "assigned": START, "solved": END, "closed": END + pd.Timedelta("4D")}
    rows = [
        pd.DataFrame({"ticket_id": ARRIVAL.index, "timestamp": at, "status": name, "label": LABEL})
        for name, at in events.items()
    ]
    system, log = read(pd.concat(rows))
    assert_is_the_plain_log(system, log)
    assert set(log.waited) == {600}


def test_events_in_the_teams_words(read):
    events = {"neu": ARRIVAL, "assigned": ARRIVAL + pd.Timedelta("1min"), "läuft": START, "fertig": END}
    rows = pd.concat(
        pd.DataFrame({"id": ARRIVAL.index, "timestamp": at, "status": name, "label": LABEL})
        for name, at in events.items()
    )
    assert_is_the_plain_log(*read(rows, "outcomes: {neu: waiting, läuft: in_review, fertig: done}"))
    with pytest.raises(InputError, match=r"log\.outcomes"):
        read(rows[rows.status != "assigned"])


def test_a_duration_that_includes_the_wait(read):
    system, log = read(plain(handling_time=None, duration="3:46:00", start=START, end=END))
    assert_is_the_plain_log(system, log)
    (note,) = log.notes
    assert "duration" in note and "wait" in note
    calls = plain(
        handling_time=None, duration=np.where(FIFTH, "10m", "3:46:00"), outcome=np.where(FIFTH, "missed", "")
    )
    assert_is_the_plain_log(*read(calls.assign(wait="10m")))
    assert "log.columns.wait_time" in read(calls)[1].notes[0]


def test_reviews_that_were_left_open(read):
    rows = plain(handling_time=None, start=START, end=END + pd.to_timedelta(FIFTH * 3, "D"))
    assert "log.longest_review" in log_warnings(read(rows)[1])[0]
    system, log = read(rows, "longest_review: 8h")
    assert_is_the_plain_log(system, log)
    assert log_warnings(log) == []


def test_pasted_exports_with_a_total_and_rounded_ids(read):
    rows = plain(id="1.23457E+17").astype(str)
    header, total = (
        pd.DataFrame([rows.columns], columns=rows.columns),
        pd.DataFrame({"arrival_time": ["Total"]}),
    )
    system, log = read(pd.concat([rows[:30], header, rows[30:], total]))
    assert_is_the_plain_log(system, log)
    assert "id is not used" in log.notes[0]


def test_repeated_rows_and_a_12_hour_clock_get_warnings(read, make_log):
    log = make_log(days=2, hours=(9, 17)).assign(label=lambda rows: np.where(rows.label, "urgent", "routine"))
    assert log_warnings(read(log)[1]) == []
    assert "log.columns.id" in log_warnings(read(pd.concat([log, log[:100]]))[1])[0]
    twelve_hour = log.arrival_time.dt.strftime("%F %I:%M")
    rows = pd.DataFrame({"arrival_time": twelve_hour, "handling_time": "1m", "label": log.label})
    assert "AM and PM" in log_warnings(read(rows)[1])[0]


def test_rows_of_one_id_with_different_work_are_asked_about(read):
    parts = pd.concat([plain(id=ARRIVAL.index, handling_time=work) for work in ("3h", "36m")])
    with pytest.raises(InputError, match=r"row 2 and 60 more: id '0' .*log.repeated_ids"):
        read(parts)
    assert_is_the_plain_log(*read(parts, "repeated_ids: sum"))
    assert read(parts, "repeated_ids: longest")[0].load == pytest.approx(0.75)
    assert len(read(parts, "repeated_ids: separate")[1]) == 122


def test_ids_that_are_used_again_stay_apart(read):
    system, log = read(plain(id=ARRIVAL.index % 6, outcome=np.where(FIFTH, "abandoned", "served")))
    assert_is_the_plain_log(system, log)
    assert "log.repeated_ids" in log.notes[0]


def test_classes_that_the_queue_lacks(read):
    rows = pd.concat([plain(), plain(label="test call")[FIFTH]])
    with pytest.raises(InputError, match=r"row 63 and 11 more: label 'test call'.*log.other_classes"):
        read(rows)
    assert_is_the_plain_log(*read(rows, "other_classes: leave_out"))
    for pooling in ("Routine", "{Test call: routine}"):
        assert np.bincount(read(rows, f"other_classes: {pooling}")[1].true_class).tolist() == [21, 52]
    with pytest.raises(InputError, match="Did you mean 'routine'"):
        read(rows, "other_classes: rutine")


def test_jobs_with_no_label_take_the_classes_of_those_scored_alike(read):
    rng = np.random.default_rng(0)
    score = rng.random(6000)
    label = (rng.random(6000) < score).astype(int)
    is_reviewed = rng.random(6000) < 0.1 + 0.9 * score
    rows = pd.DataFrame(
        {"arrival_time": 1.78e9 + 60 * np.arange(6000), "handling_seconds": 30, "score": score}
    )
    system, _ = read(
        rows.assign(label=pd.Series(label).where(is_reviewed)),
        "",
        "classes: [{label: 1, cost: 9}, {label: 0, cost: 1}]",
    )
    assert label[is_reviewed].mean() > 0.6
    assert system.arrival_rates[0] / 60 == pytest.approx(label.mean(), abs=0.015)


@pytest.mark.parametrize("stray", ["1970-01-01", "9999-12-31", "", "2025-06-01", "2026-04-14"])
def test_placeholders_and_stragglers_do_not_stretch_the_span(read, stray):
    system, log = read(pd.concat([plain(), plain(arrival_time=stray)[:2]]))
    assert_is_the_plain_log(system, log)
    assert "left out" in log.notes[0]


def test_a_weekend_is_no_gap_and_a_period_can_be_set(read):
    days = pd.to_datetime(
        [*pd.date_range("2026-03-02 09:00", "2026-03-06 17:00", freq="h"), "2026-03-09 09:00"]
    )
    assert len(
        read(pd.DataFrame({"arrival": days, "duration": "1h", "label": np.resize(LABEL, len(days))}))[1]
    ) == len(days)
    log = read(plain(), "from: 2026-03-06, to: 2026-03-07")[1]
    assert (log.when(0), log.when(-1)) == ("Fri 2026-03-06 00:00", "Sat 2026-03-07 20:00")


def test_summer_time_moves_the_clock_and_not_the_durations(read):
    arrival, end = (times.dt.tz_localize("UTC").dt.tz_convert("America/New_York") for times in (ARRIVAL, END))
    system, log = read(
        plain(handling_time=None, arrival_time=arrival, start=START.dt.tz_localize("UTC"), end=end)
    )
    assert_is_the_plain_log(system, log)
    assert (log.when(0), log.when(-1)) == ("Thu 2026-03-05 03:00", "Sun 2026-03-15 04:00")
    with pytest.raises(InputError, match=r"start .* has no zone.*log.time_zone"):
        read(plain(arrival_time=arrival, start=START))


def test_times_out_of_order(read):
    with pytest.raises(InputError, match=r"61 rows.* row 2, started .*arrival"):
        read(plain(handling_time=None, started=START - pd.Timedelta("1h"), finished=END))
    system, log = read(plain(handling_time=None, started=START, finished=END.mask(END.index == 7, ARRIVAL)))
    assert_is_the_plain_log(system, log)
    assert "row 9" in log.notes[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"start": "soon"},
        {"start": ARRIVAL - pd.Timedelta("30D")},
        {"end": ARRIVAL.index},
        {"wait": "a while"},
        {"score": "good"},
        {"prediction": "spam"},
        {"state": "Ohio"},
        {"status": "open"},
    ],
)
def test_columns_that_only_share_a_name_with_ours_stop_nothing(read, columns):
    assert_is_the_plain_log(*read(plain(**columns)))


def test_the_library_says_what_it_understood(read, tmp_path, caplog):
    read(plain(handling_time=np.where(FIFTH, "", "3:36:00")))
    with caplog.at_level(logging.INFO, "pcmu"):
        read_queue(tmp_path / "queue.yaml")
    summary, warning = caplog.records
    for fact in ("61 jobs", "Thu 2026-03-05 08:00", "Sun 2026-03-15 08:00", "10 days", "0.900"):
        assert fact in summary.message
    assert warning.levelname == "WARNING" and "12 of 61" in warning.message
