"""The in-memory scheduler: its order, threads and forks, and its saved files."""

import json
import multiprocessing
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from queueing import InputError, Scheduler, preset
from queueing.policies import POLICIES, make_belief
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator.jobs import JobSource, SimulatedClassifier
from queueing.simulator.server import Server
from queueing.system.presets import GROUPS


@pytest.fixture
def make_scheduler(published):
    bins = published["erm@bins"]
    return lambda policy="posterior", queue="paper", logits=False: Scheduler(
        Plan("erm", policy, preset(queue), bins.routes, bins.val, bins.nominal, ScoreForm(logits))
    )


@pytest.mark.parametrize("queue", ["paper", "mixed_costs"])
@pytest.mark.parametrize("policy", ["fcfs", "pcmu", "pcmu_age", "posterior"])
def test_a_replayed_stream_is_served_in_the_simulators_order(
    make_scheduler, published, tmp_path, policy, queue
):
    system, bins = preset(queue), published["erm@bins"]
    jobs = JobSource(system).draw(8, np.random.default_rng(0))
    queues = SimulatedClassifier(system, bins.test, 20).queues(jobs)
    finish = Server(system, POLICIES[policy], make_belief(system, bins.val), False).finish_times(jobs, queues)
    for first, end in zip(jobs.starts, jobs.starts[1:], strict=False):
        scheduler, order, now, next_arrival = make_scheduler(policy, queue), [], 0.0, first
        while len(order) < end - first:
            now = now if len(scheduler) else max(now, jobs.arrival[next_arrival])
            while next_arrival < end and jobs.arrival[next_arrival] <= now:
                group, level = divmod(queues[next_arrival], 4)
                scheduler.add(
                    next_arrival, GROUPS[group], (0, 0.05, 0.5, 0.95)[level], jobs.arrival[next_arrival]
                )
                next_arrival += 1
            if len(order) == 40:  # a restart in mid-stream changes nothing
                scheduler.save(tmp_path / "state.json")
                scheduler = Scheduler.load(tmp_path / "state.json")
            order.append(scheduler.next(now).id)
            now += jobs.work[order[-1]]
        assert order == (first + np.argsort(finish[first:end])).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_late_and_cancelled_jobs_against_a_plain_dict(make_scheduler, seed):
    scheduler, waiting, rng = make_scheduler("fcfs"), {}, random.Random(seed)
    for step in range(2000):
        name, action = rng.randrange(60), rng.random()
        if action < 0.55 and name not in waiting:
            waiting[name] = step - 50 * rng.random()
            scheduler.add(name, " WHITE", rng.choice([0.1, 0.9]), waiting[name])
        elif action < 0.85:
            assert scheduler.cancel(name) == (waiting.pop(name, None) is not None)
        else:
            job = scheduler.next(step)
            assert (job and job.id) == min(waiting, key=waiting.get, default=None)
            waiting.pop(job and job.id, None)
        assert len(scheduler) == len(waiting)


def test_threads_get_every_job_exactly_once(make_scheduler):
    scheduler = make_scheduler()

    def work(thread):
        seen = []
        for n in range(400):
            scheduler.add(f"{thread}-{n}", GROUPS[n % 5], n / 400, n)
            if n % 3 == 0 and (job := scheduler.next(n)):
                seen.append(job.id)
            if scheduler.cancel(other := f"{(thread + 1) % 8}-{n // 2}"):
                seen.append(other)
        return seen

    with ThreadPoolExecutor(8) as pool:
        seen = [name for part in pool.map(work, range(8)) for name in part]
    seen += [job.id for job in iter(lambda: scheduler.next(400), None)]
    assert sorted(seen) == sorted(f"{thread}-{n}" for thread in range(8) for n in range(400))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_copy_works_and_warns_once(make_scheduler):
    scheduler, context = make_scheduler(), multiprocessing.get_context("fork")
    scheduler.add("a", "white", 0.5, 0)
    results = context.SimpleQueue()

    def serve():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jobs = [scheduler.next(1), scheduler.next(1)]
        results.put((jobs, [str(warning.message) for warning in caught]))

    (child := context.Process(target=serve)).start()
    child.join()
    assert child.exitcode == 0
    jobs, (message,) = results.get()
    assert jobs == [("a", "white", 0.5, 0), None] and "SharedScheduler" in message
    serve()
    assert results.get() == (jobs, [])


def test_the_reprs_of_a_scheduler_and_its_plan_are_short(write_plan, published):
    path = write_plan("posterior", preset(), published["erm@bins"])
    scheduler = Scheduler.load(path)
    for id in range(137):
        scheduler.add(id, "white", 0.5, 0)
    for text in (repr(scheduler), repr(Plan.load(path))):
        assert len(text) < 100 and "posterior" in text and "20 queues" in text
    assert "137" in repr(scheduler)


def test_a_plan_made_from_logits_takes_logits(make_scheduler):
    scheduler = make_scheduler(logits=True)
    scheduler.add("harmless", "white", -9, 0)
    scheduler.add("toxic", "white", 9, 0)
    assert scheduler.next(1).id == "toxic"


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (("a", "white", 0.5, 0), "already waiting"),
        (("b", "whiet", 0.5, 0), "'whiet'.*'white'"),
        (("b", "white", float("nan"), 0), "from 0 to 1"),
        (("b", "white", 0.5, "noon"), "time must be a number"),
        ((None, "white", 0.5, 0), "id must be"),
    ],
)
def test_a_refused_job_changes_nothing(make_scheduler, job, message):
    scheduler = make_scheduler()
    scheduler.add("a", "male", 0.2, 0)
    with pytest.raises(InputError, match=message):
        scheduler.add(*job)
    assert [scheduler.next(1), scheduler.next(1)] == [("a", "male", 0.2, 0), None]


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 7}, "Upgrade"), ({"routes": []}, "not a whole")]
)
def test_a_file_that_cannot_be_followed_is_refused(make_scheduler, tmp_path, change, message):
    make_scheduler().save(path := tmp_path / "plan.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Scheduler.load(path)


def test_batches_updates_and_weights_survive_a_save(write_plan, tmp_path):
    scheduler = Scheduler.load(write_plan("posterior", weighted=True))
    scheduler.add_many({"id": n, "score": 0.1, "time": n / 100, "weight": 1} for n in range(3))
    with pytest.raises(InputError, match="already waiting"):
        scheduler.add_many([{"id": 3, "time": 0}, {"id": 0, "time": 0}])
    assert scheduler.update(2, weight=50) and scheduler.update(1, score=None, weight=None)
    assert not scheduler.update(3, weight=50)
    scheduler.save(tmp_path / "saved.json")
    for copy in (scheduler, Scheduler.load(tmp_path / "saved.json")):
        jobs = [(*job, job.weight) for job in iter(lambda copy=copy: copy.next(1), None)]
        assert jobs == [(2, None, 0.1, 0.02, 50), (1, None, None, 0.01, None), (0, None, 0.1, 0, 1)]
