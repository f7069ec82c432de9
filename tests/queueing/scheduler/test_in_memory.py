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
from queueing.simulator.jobs import JobSource, Sorter
from queueing.simulator.server import Server
from queueing.system.presets import GROUPS


@pytest.fixture
def make(published):
    bins = published["erm@bins"]
    return lambda policy="posterior", queue="paper", logits=False: Scheduler(
        Plan("erm", policy, preset(queue), bins.routes, bins.val, bins.nominal, ScoreForm(logits))
    )


@pytest.mark.parametrize("queue", ["paper", "mixed_costs"])
@pytest.mark.parametrize("policy", ["fcfs", "pcmu", "pcmu_age", "posterior"])
def test_a_replayed_stream_is_served_in_the_simulators_order(make, published, tmp_path, policy, queue):
    system, bins = preset(queue), published["erm@bins"]
    jobs = JobSource(system).draw(8, np.random.default_rng(0))
    queues = Sorter(system, bins.test, 20).queues(jobs)
    finish = Server(system, POLICIES[policy], make_belief(system, bins.val), False).finish_times(jobs, queues)
    for first, end in zip(jobs.starts, jobs.starts[1:], strict=False):
        scheduler, order, now, coming = make(policy, queue), [], 0.0, first
        while len(order) < end - first:
            now = now if len(scheduler) else max(now, jobs.arrival[coming])
            while coming < end and jobs.arrival[coming] <= now:
                group, level = divmod(queues[coming], 4)
                scheduler.add(coming, GROUPS[group], (0, 0.05, 0.5, 0.95)[level], jobs.arrival[coming])
                coming += 1
            if len(order) == 40:  # a restart in mid-stream changes nothing
                scheduler.save(tmp_path / "state.json")
                scheduler = Scheduler.load(tmp_path / "state.json")
            order.append(scheduler.next(now).id)
            now += jobs.work[order[-1]]
        assert order == (first + np.argsort(finish[first:end])).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_late_and_cancelled_jobs_against_a_plain_dict(make, seed):
    scheduler, waiting, chance = make("fcfs"), {}, random.Random(seed)
    for step in range(2000):
        name, action = chance.randrange(60), chance.random()
        if action < 0.55 and name not in waiting:
            waiting[name] = step - 50 * chance.random()
            scheduler.add(name, " WHITE", chance.choice([0.1, 0.9]), waiting[name])
        elif action < 0.85:
            assert scheduler.cancel(name) == (waiting.pop(name, None) is not None)
        else:
            job = scheduler.next(step)
            assert (job and job.id) == min(waiting, key=waiting.get, default=None)
            waiting.pop(job and job.id, None)
        assert len(scheduler) == len(waiting)


def test_threads_get_every_job_exactly_once(make):
    scheduler = make()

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
def test_a_forked_copy_works_and_warns_once(make):
    scheduler, context = make(), multiprocessing.get_context("fork")
    scheduler.add("a", "white", 0.5, 0)
    results = context.SimpleQueue()

    def serve():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            jobs = [scheduler.next(1), scheduler.next(1)]
        results.put((jobs, [str(warning.message) for warning in said]))

    (child := context.Process(target=serve)).start()
    child.join()
    assert child.exitcode == 0
    jobs, (message,) = results.get()
    assert jobs == [("a", "white", 0.5, 0), None] and "SharedScheduler" in message
    serve()
    assert results.get() == (jobs, [])


def test_a_plan_made_from_logits_takes_logits(make):
    scheduler = make(logits=True)
    scheduler.add("harmless", "white", -9, 0)
    scheduler.add("toxic", "white", 9, 0)
    assert scheduler.next(1).id == "toxic"


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (("a", "white", 0.5, 0), "already waiting"),
        (("b", "whiet", 0.5, 0), "Did you mean 'white'"),
        (("b", "white", float("nan"), 0), "from 0 to 1"),
        (("b", "white", 0.5, "noon"), "time must be a number"),
        ((None, "white", 0.5, 0), "id must be"),
    ],
)
def test_a_refused_job_changes_nothing(make, job, words):
    scheduler = make()
    scheduler.add("a", "male", 0.2, 0)
    with pytest.raises(InputError, match=words):
        scheduler.add(*job)
    assert [scheduler.next(1), scheduler.next(1)] == [("a", "male", 0.2, 0), None]


@pytest.mark.parametrize(
    ("change", "words"), [({"format_version": 5}, "Upgrade"), ({"routes": []}, "not a whole")]
)
def test_a_file_that_cannot_be_followed_is_refused(make, tmp_path, change, words):
    make().save(path := tmp_path / "plan.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=words):
        Scheduler.load(path)
