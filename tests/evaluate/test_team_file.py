"""The keys of a queue file that describe a team."""

import json
import math

import pytest

from evaluate.queue_file import read_queue
from pipeline.run.json_form import to_jsonable
from queueing import Cost, InputError, JobClass, Shift, System, Target
from queueing.system.description import describe, system_from

TEAM = f"""time_unit: hour
shifts:
  - {{days: mon-fri, from: "09:00", to: "17:00", reviewers: 8}}
  - {{from: "22:00", to: "06:00", reviewers: 3}}
arrival_profile: {[1] * 12 + [3] * 12}
classes:
  - label: 1
    arrival_rate: 6
    service_rate: 10
    cost: {{deadline: 30m, coefficient: 20}}
    target: {{within: 1h 30m, share: 0.95}}
    patience: 2d
    abandonment_cost: 50
  - label: 0
    arrival_rate: 45
    service_rate: 45
    cost: [{{coefficient: 1, power: 2}}, {{deadline: 2, coefficient: 3}}]
"""
PLAIN = "classes:\n  - {label: 1, arrival_rate: 36, service_rate: 10, cost: 20}\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "team.yaml").write_text(text)
        return read_queue(tmp_path / "team.yaml")

    return read


def test_every_key(read):
    system = read(TEAM)
    toxic, other = system.classes
    assert (system.horizon, system.sharing, system.time_unit) == (math.inf, "shared", "hour")
    assert system.shifts == (Shift("09:00", "17:00", 8, "mon-fri"), Shift("22:00", "06:00", 3))
    assert system.load == pytest.approx(1.6 * 168 / (8 * 40 + 3 * 56))
    assert (toxic.cost, toxic.target, toxic.patience) == (Cost.deadline(0.5, 20), Target(1.5, 0.95), 48)
    assert (other.cost(1.0), other.cost(4.0)) == (1, 22)
    assert system_from(json.loads(json.dumps(to_jsonable(describe(system))))) == system


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("time_unit: hour", "Time Unit: Hours"),
        ('"09:00", to: "17:00"', "9:00, to: 5pm"),
        ("mon-fri", "[Monday, Tue, wed, thu, fri]"),
        ("mon-fri", "weekdays"),
        ("share: 0.95", "share: 95%"),
        ("deadline: 30m", "deadline: 0.5"),
        ("30m", "1800 seconds"),
    ],
)
def test_other_spellings(read, usual, other):
    expected, respelled = read(TEAM), read(TEAM.replace(usual, other))
    assert (expected.classes, expected.time_unit) == (respelled.classes, respelled.time_unit)
    assert [shift.intervals for shift in expected.shifts] == [shift.intervals for shift in respelled.shifts]


def test_without_sharing_the_system_is_one_reviewers_share(read):
    one_share, dealt = read(f"reviewers: 4\n{PLAIN}"), read(f"reviewers: 4\nsharing: dealt\n{PLAIN}")
    assert (one_share.arrival_rates[0], one_share.is_simple, one_share.one_of) == (9, True, 4)
    assert (dealt.arrival_rates[0], dealt.is_long_run, dealt.load) == (36, True, one_share.load)
    assert read(f"reviewers: 4\nsharing: shared\nhorizon: 8\n{PLAIN}").horizon == 8


@pytest.mark.parametrize(
    ("usual", "other", "message"),
    [
        ("time_unit: hour\n", "", "class 1.*rates have no unit"),
        ("time_unit: hour", "time_unit: fortnight", "time_unit"),
        ("time_unit: hour", "time_unit: hour\nreviewers: 3", "reviewers and shifts"),
        ("time_unit: hour", "time_unit: hour\nsharing: dealt", "share one queue"),
        ('to: "17:00"', "to: 5", "shift 1.*to must be a clock time"),
        ("mon-fri", "mon-fry", "shift 1.*'fry' is not a day"),
        ("reviewers: 3", "reviewers: 2.5", "shift 2.*reviewers"),
        ("[1, 1, ", "[", "22 entries"),
        ("share: 0.95", "share: 95", "class 1.*share must be"),
        ("30m", "30 moons", "deadline must be"),
        ("    patience: 2d\n", "", "abandonment_cost needs patience"),
        ("    cost: {deadline: 30m, coefficient: 20}\n", "", "class 1.*cost"),
    ],
)
def test_mistakes_name_their_place(read, usual, other, message):
    with pytest.raises(InputError, match=f"team.yaml.*{message}"):
        read(TEAM.replace(usual, other))


def test_a_team_made_in_python_is_judged_in_the_long_run_as_a_file_is():
    classes = [JobClass(1, 1, 2, 1)]
    assert System(classes, sharing="shared").is_long_run
    assert System(classes, 1.0, sharing="shared").horizon == System(classes).horizon == 1


def test_nine_to_five_is_not_read_as_twenty_hours():
    with pytest.raises(InputError, match="Write 17:00 or 05:00"):
        Shift("9:00", "5:00", 3)
    assert [Shift(*times, 1).intervals[0] for times in (("22:00", "6:00"), ("9:00", "05:00"))] == [
        (22, 30),
        (9, 29),
    ]
