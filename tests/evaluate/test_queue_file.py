"""Queue files: their keys, the review logs that they name, and mistakes in them."""

import json

import pandas as pd
import pytest

from evaluate.queue_file import read_queue
from pipeline.run.json_form import to_jsonable
from queueing import Cost, Distribution, InputError, preset
from queueing.system.description import describe, system_from
from queueing.system.presets import PRESETS

QUEUE = """classes:
  - {group: no, label: 1, arrival_rate: 25, service_rate: 50, cost: 15}
  - {group: no, label: 0, arrival_rate: 1e2, service_rate: 200, cost: 1}
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "team.yaml").write_text(text, encoding)
        return read_queue(tmp_path / "team.yaml")

    return read


def test_a_plain_file_however_it_is_saved(read):
    system = read(QUEUE)
    assert (system.names, system.load, system.horizon) == (["no/toxic", "no/non-toxic"], 1, 1)
    assert read(QUEUE.replace("\n", "\r\n").replace("cost", "Cost").replace("  -", "\t-"), "utf-16") == system


def test_reviewers_cost_forms_and_service_distributions(read):
    system = read(
        "reviewers: 4\nclasses:\n"
        "  - &a {label: a, arrival_rate: 2, service_rate: 1, cost: {polynomial: [1, 0, 2]}}\n"
        "  - {<<: *a, label: b, cost: {coefficient: 3, power: 1.5}, service: {kind: gamma, cv: 0.5}}\n"
    )
    assert (system.arrival_rates.tolist(), system.horizon) == ([0.5, 0.5], 100)
    assert system.costs == [Cost(((1, 1), (2, 3))), Cost.power(3, 1.5)]
    assert system.classes[1].service == Distribution("gamma", 0.5)


@pytest.mark.parametrize("name", PRESETS)
def test_a_description_reads_back(name):
    original = preset(name)
    restored = system_from(json.loads(json.dumps(to_jsonable(describe(original)))))
    for attribute in ("names", "costs", "load", "arrival_shift", "service_shift"):
        assert getattr(restored, attribute) == getattr(original, attribute)
    assert describe(system_from(describe(original))) == describe(restored)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("service_rate: 200", "service_rate: 0", "class 2: service_rate.*above 0"),
        ("arrival_rate: 25", "arrival_rate: -1", "class 1: arrival_rate.*above 0"),
        ("arrival_rate: 25", "arrival_rate: .nan", "class 1: arrival_rate must be"),
        ("arrival_rate: 25", "arival_rate: 25", "class 1: 'arival_rate'.*Did you mean 'arrival_rate'"),
        ("arrival_rate: 25", "arrival_rate: 2,5", "class 1: .*decimal point"),
        (", cost: 15", "", "class 1: cost is missing"),
        ("cost: 15", "cost: {coefficient: 1, power: 0.5}", "class 1: .*convex"),
        ("cost: 15", "cost: 15, cost: 2", "line 2: 'cost' is given twice"),
        ("label: 0", "label: toxic", "listed twice"),
        ("classes", "clases", "Did you mean 'classes'"),
        ("cost: 1}", "cost: [1}", "line 3"),
        (QUEUE, "# nothing\n", "expected keys"),
    ],
)
def test_a_mistake_names_the_file_and_its_place(read, old, new, words):
    with pytest.raises(InputError, match=f"team.yaml.*{words}"):
        read(QUEUE.replace(old, new))


ARRIVALS = pd.to_datetime(["2026-03-12 23:00", "2026-03-13 00:15", "2026-03-13 00:30", "2026-03-13 01:00"])
SECONDS = [90, 30, 30, 150]


@pytest.fixture
def from_log(read, tmp_path):
    def from_log(arrivals, handling, options=""):
        log = pd.DataFrame(
            {"Arrival time": arrivals, "Handling time": handling, "Label": ["yes", "no", "no", "yes"]}
        )
        log.to_csv(tmp_path / "log.csv", index=False)
        system = read(
            f"log: {{path: log.csv, {options}}}\nclasses: [{{label: 1, cost: 9}}, {{label: 0, cost: 1}}]"
        )
        return [*system.arrival_rates, *system.service_rates]

    return from_log


@pytest.mark.parametrize(
    "arrivals",
    [
        *map(
            ARRIVALS.strftime,
            ("%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y, %H:%M:%S"),
        ),
        *map(ARRIVALS.strftime, ("%b %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S GMT", "%Y/%m/%d %H:%M")),
        ["2026-03-13 00:00+01:00", "2026-03-13 00:15Z", "2026-03-12 19:30-05:00", "2026-03-13 01:00Z"],
        ARRIVALS.as_unit("s").astype("int64"),
        ARRIVALS.as_unit("ms").astype("int64"),
    ],
)
def test_arrival_times_as_exported(from_log, arrivals):
    # Three gaps in two hours, shared by two classes; 120 s and 30 s a job.
    assert from_log(arrivals, SECONDS, "handling_unit: seconds") == pytest.approx([0.75, 0.75, 30, 120])


@pytest.mark.parametrize(
    "handling",
    [
        ["0:01:30", "00:00:30", "0 days 00:00:30", "0:02:30.0"],
        ["1:30", "0:30", "00:30", "2:30"],
        ["1m 30s", "30 sec", "0,5 min", "PT2M30S"],
    ],
)
def test_handling_times_as_exported(from_log, handling):
    assert from_log(ARRIVALS, handling, "time_unit: minute") == pytest.approx([0.0125, 0.0125, 0.5, 2])


def test_what_a_log_leaves_open_is_asked_for(from_log):
    unclear = [f"0{day}/04/2026 10:00" for day in (1, 2, 3, 4)]
    with pytest.raises(InputError, match=r"log.csv, row 2.*log.date_order"):
        from_log(unclear, ["30s"] * 4)
    assert from_log(unclear, ["30s"] * 4, "date_order: dmy, time_unit: day")[0] == pytest.approx(0.5)
    with pytest.raises(InputError, match=r"log.handling_unit"):
        from_log(ARRIVALS, SECONDS)
    with pytest.raises(InputError, match=r"log.arrival_unit"):
        from_log([1, 2, 3, 4], ["30s"] * 4)
    with pytest.raises(InputError, match=r"row 3: Handling time 'soon'"):
        from_log(ARRIVALS, ["1s", "soon", "1s", "1s"])
    with pytest.raises(InputError, match=r"row 5: Arrival time 'today'"):
        from_log([*ARRIVALS[:3], "today"], ["30s"] * 4)


ALIASES = "[&a0 [x, x], " + ", ".join(f"&a{n + 1} [{f'*a{n}, ' * 10}]" for n in range(7)) + "]"
MERGES = f"[&a {{{', '.join(f'{n}: 1' for n in range(1_000))}}}, {{<<: [{'*a,' * 1_100}]}}]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (QUEUE.replace("50", ALIASES), "class 1: service_rate must be a number"),
        (QUEUE.replace("15", ALIASES), "classes: with its aliases written out"),
        (f"{QUEUE}time_unit: {ALIASES}", "time_unit: with its aliases written out"),
        (f"{QUEUE}positive: [&a {'x' * 10_000}, {'*a,' * 200}]", "positive: with its aliases written out"),
        (f"{QUEUE}horizon: {MERGES}", "line 4: with its aliases written out"),
        (f"{QUEUE}horizon: {'[' * 11}{']' * 11}", "horizon is nested over 10 levels"),
        (f"{QUEUE}horizon: {'[' * 2_000}", "nested too deeply"),
        (f"classes: [{'a,' * 2_002} @never parsed", "over 2,000 entries"),
        (f"{QUEUE}horizon: {'1' * 9_000}?", r"horizon must be a number .* \[\.\.\.\] 1+\?'\.$"),
        (f"{QUEUE}? {'k' * 9_000}\n: 1", r"'k+ \[\.\.\.\] k*' is not a known key\. Choose"),
    ],
    ids=lambda value: value if len(value) < 80 else "",
)
def test_an_outsize_value_gives_a_short_refusal(read, text, words):
    with pytest.raises(InputError, match=words) as refusal:
        read(text)
    assert len(str(refusal.value)) < 600


def test_the_first_of_several_merged_mappings_wins(read):
    text = "classes:\n- &a {label: a, arrival_rate: 1, service_rate: 9, cost: 1}\n"
    assert read(text + "- {<<: [{label: b, arrival_rate: 2}, *a]}").arrival_rates.tolist() == [1, 2]
