"""Benchmark the shared scheduler against a plain FIFO loop on the same database, and with a long backlog.

Usage: python scripts/postgres.py python scripts/benchmarks/shared.py [BACKLOG]
       python scripts/postgres.py python scripts/benchmarks/shared.py --against CHECKOUT
       python scripts/postgres.py python scripts/benchmarks/shared.py --weighted CHECKOUT [BACKLOG]

It runs on SQLite, on PostgreSQL and through PgBouncer. `--against` takes another checkout, such as the last
release, as the peer. The jobs are generated, and the plans have the paper's 20 queues.
`--weighted` compares a plan of 8 bins in 8 weight bands with the peer's plain one, both with a long backlog.

A cycle is a claim and a complete. The usual peer is two statements through the bare driver, with the same
durability: one leases the oldest job, and one completes it if the lease holds.
Rounds alternate between the two sides of each ratio, and the median and the range are shown.
"""

import json
import multiprocessing
import os
import random
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from queueing import SharedScheduler, preset
from queueing.files import write_json
from queueing.scheduler.plan import Plan

# Each ratio has ROUNDS rounds of CYCLES cycles, with SHORT_BACKLOG more jobs waiting.
ROUNDS, CYCLES, SHORT_BACKLOG = 7, 1_000, 1_000
ROWS_PER_INSERT = 1_000
SERVERS = {"postgresql": "PCMU_TEST_POSTGRES", "pooler": "PCMU_TEST_POOLER"}
PAYLOAD = {"url": "https://example.org/comments/12345"}
Cycle = Callable[[], None]


def write_plan(path: Path, policy: str, candidate: str = "erm@bins") -> Plan:
    """Write a plan for one of the paper's candidates, and return it."""
    # Imported here, as --cycle also runs on other releases, which keep it elsewhere.
    from evaluate.candidates import published_candidates

    chosen = next(published for published in published_candidates(preset()) if published.name == candidate)
    plan = Plan("erm", policy, preset(), chosen.routes, chosen.val, chosen.nominal)
    write_json(path, plan.to_document())
    return plan


@contextmanager
def empty_database(engine: str, folder: Path) -> Iterator[str]:
    """Yield the address of a new SQLite file, or of a new schema that is dropped afterwards."""
    name = f"pcmu_{uuid.uuid4().hex}"
    if engine == "sqlite":
        yield f"sqlite:///{folder / name}.db"
        return
    server = os.environ[SERVERS[engine]]
    with connect(server) as connection:
        connection.execute(f"CREATE SCHEMA {name}")
        yield f"{server}?options=-csearch_path%3D{name}"
        connection.execute(f"DROP SCHEMA {name} CASCADE")


def connect(url: str):
    """Connect through the bare driver, in autocommit and with the scheduler's durability."""
    if url.startswith("sqlite"):
        connection = sqlite3.connect(url.removeprefix("sqlite:///"), isolation_level=None, timeout=60)
        connection.execute("PRAGMA synchronous = FULL")
        return connection
    import psycopg

    if pooler := os.environ.get(SERVERS["pooler"]):  # the peer always has a session of its own
        url = url.replace(pooler, os.environ[SERVERS["postgresql"]])
    return psycopg.connect(url, autocommit=True)


def fill(url: str, plan: Plan, count: int) -> None:
    """Insert waiting jobs straight into the table, as a million adds would take many minutes."""
    connection, now, payload = connect(url), time.time_ns() // 1000, json.dumps(PAYLOAD)
    intakes = dict(zip(plan.system.groups, plan.intakes(), strict=True))
    columns = "id, id_kind, group_name, score, queue, arrival, state, revision, payload"
    for first in range(0, count, ROWS_PER_INSERT):
        rows = []
        for n in range(first, min(first + ROWS_PER_INSERT, count)):
            group, score = random.choice(plan.system.groups), random.random()
            queue, _ = intakes[group].assign_queue(score)
            arrival = now - 1000 * (count - n)
            row = uuid.uuid4().hex, "text", group, str(score), queue, arrival, "waiting", 1, payload
            rows.append(str(row))
        connection.execute(f"INSERT INTO pcmu_jobs ({columns}) VALUES {', '.join(rows)}")
    connection.close()


def scheduler_cycle(url: str) -> Cycle:
    """Return a function that claims and completes one job through the shared scheduler."""
    queue = SharedScheduler.open(url)
    return lambda: queue.complete(queue.claim("reviewer"), label=1)


def fill_fifo(url: str, count: int) -> None:
    """Insert waiting jobs into the FIFO peer's table, and create it if need be."""
    connection = connect(url)
    key = "INTEGER" if url.startswith("sqlite") else "BIGSERIAL"
    connection.execute(
        f"CREATE TABLE IF NOT EXISTS fifo (number {key} PRIMARY KEY, state TEXT, token TEXT, reviewer TEXT, "
        "lease_ends FLOAT, label INTEGER, payload TEXT)"
    )
    connection.execute("CREATE INDEX IF NOT EXISTS fifo_waiting ON fifo (number) WHERE state = 'waiting'")
    values = ", ".join([f"('waiting', '{json.dumps(PAYLOAD)}')"] * count)
    connection.execute(f"INSERT INTO fifo (state, payload) VALUES {values}")
    connection.close()


def fifo_cycle(url: str) -> Cycle:
    """Return a function that claims and completes the oldest job of the FIFO peer's table."""
    connection = connect(url)
    param, skip = ("?", "") if url.startswith("sqlite") else ("%s", "FOR UPDATE SKIP LOCKED")
    oldest = f"SELECT number FROM fifo WHERE state = 'waiting' ORDER BY number LIMIT 1 {skip}"
    claim = (
        f"UPDATE fifo SET state = 'claimed', token = {param}, reviewer = {param}, lease_ends = {param} "
        f"WHERE number = ({oldest}) RETURNING number, payload"
    )
    complete = f"UPDATE fifo SET state = 'done', label = {param} WHERE number = {param} AND token = {param}"

    def cycle() -> None:
        token = uuid.uuid4().hex
        ((number, payload),) = connection.execute(claim, (token, "reviewer", time.time() + 600)).fetchall()
        json.loads(payload)
        connection.execute(complete, (1, number, token))

    return cycle


def time_cycle(make_cycle: Callable[[], Cycle], workers: int = 1) -> float:
    """Return the wall time per cycle of forked workers. Their connections and first cycles are not timed."""
    context = multiprocessing.get_context("fork")
    barrier, cycles_per_worker = context.Barrier(workers + 1), CYCLES // workers - 1

    def work() -> None:
        cycle = make_cycle()
        cycle()
        barrier.wait()
        for _ in range(cycles_per_worker):
            cycle()
        barrier.wait()

    processes = [context.Process(target=work) for _ in range(workers)]
    for process in processes:
        process.start()
    barrier.wait(60)
    started_at = time.perf_counter()
    barrier.wait(600)
    seconds = time.perf_counter() - started_at
    for process in processes:
        process.join()
    return seconds / (cycles_per_worker * workers)


def print_ratio(
    name: str, numerators: list[float], denominators: list[float], sides: tuple[str, str]
) -> None:
    """Print the median and range of the ratios of two sides' times, and each side's cycles a second."""
    ratios = [first / second for first, second in zip(numerators, denominators, strict=True)]
    rates = [
        f"{side} {1 / statistics.median(seconds):,.0f}/s"
        for side, seconds in zip(sides, (numerators, denominators), strict=True)
    ]
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"{name}: {spread}; {', '.join(rates)}", flush=True)


def compare_with_fifo(engine: str, folder: Path, policy: str, workers: int) -> None:
    """Print the scheduler's speed over that of the FIFO peer."""
    plan, ours, theirs = write_plan(folder / "plan.json", policy), [], []
    with empty_database(engine, folder) as url:
        SharedScheduler.open(url, folder / "plan.json", time_unit="hour").close()
        fill(url, plan, SHORT_BACKLOG)
        fill_fifo(url, SHORT_BACKLOG)
        for _ in range(ROUNDS):
            fill(url, plan, CYCLES)
            ours.append(time_cycle(partial(scheduler_cycle, url), workers))
            fill_fifo(url, CYCLES)
            theirs.append(time_cycle(partial(fifo_cycle, url), workers))
    print_ratio(f"{engine}, {policy}, {workers} at work, speed over FIFO's", theirs, ours, ("FIFO", "ours"))


def compare_with_checkout(engine: str, folder: Path, other: str, workers: int) -> None:
    """Print this checkout's speed over that of the one in the folder `other`."""
    plan, checkouts = write_plan(folder / "plan.json", "posterior"), [other, str(Path(__file__).parents[2])]
    seconds: dict[str, list[float]] = {checkout: [] for checkout in checkouts}
    with empty_database(engine, folder) as url:
        SharedScheduler.open(url, folder / "plan.json", time_unit="hour").close()
        fill(url, plan, SHORT_BACKLOG)
        for round_number in range(2 * ROUNDS):
            for checkout in checkouts[:: -1 if round_number % 2 else 1]:
                fill(url, plan, CYCLES)
                command = [sys.executable, __file__, "--cycle", url, str(workers)]
                printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout})
                seconds[checkout].append(float(printed))
    print_ratio(f"{engine}, {workers} at work, speed over the other's", *seconds.values(), ("theirs", "ours"))


def compare_weighted(engine: str, folder: Path, other: str, backlog: int) -> None:
    """Print the speed with a backlog of weighted jobs, over that of the checkout `other` with plain ones."""
    from evaluate.selection import SelectOptions, select

    def job() -> dict:
        return {"score": random.random(), "weight": random.lognormvariate(0, 2.5)}

    rows = [job() for _ in range(20_000)]
    table = {key: [row[key] for row in rows] for key in rows[0]}
    table["label"] = [int(random.random() < score**3) for score in table["score"]]
    plain, seconds = write_plan(folder / "plain.json", "lookahead"), ([], [])
    choice = select(table, preset("two_class"), options=SelectOptions(paths=0, policies=["lookahead"]))
    choice.scheduler().save(folder / "weighted.json")
    with empty_database(engine, folder) as theirs, empty_database(engine, folder) as ours:
        SharedScheduler.open(theirs, folder / "plain.json", time_unit="hour").close()
        fill(theirs, plain, backlog)
        with SharedScheduler.open(ours, folder / "weighted.json", time_unit="hour") as queue:
            started_at = time.perf_counter()
            for _ in range(backlog // ROWS_PER_INSERT):
                queue.add_many(
                    job() | {"id": uuid.uuid4().hex, "payload": PAYLOAD} for _ in range(ROWS_PER_INSERT)
                )
            rate = backlog / (time.perf_counter() - started_at)
            print(f"{engine}, add_many: {rate:,.0f} jobs/s, into {len(queue.status().queues)} queues")
        for _ in range(ROUNDS):
            for url, checkout, times in zip(
                (theirs, ours), (other, str(Path(__file__).parents[2])), seconds, strict=True
            ):
                command = [sys.executable, __file__, "--cycle", url, "1"]
                times.append(
                    float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout}))
                )
    print_ratio(
        f"{engine}, {backlog:,} waiting, weighted speed over the other's", *seconds, ("theirs", "ours")
    )


def time_calls_during_update(engine: str, url: str, update: Callable[[], None], plan: Plan) -> None:
    """Time every call of a worker that adds, claims and completes, about 50 times a second at most."""
    context = multiprocessing.get_context("fork")
    is_ready, is_over, results = context.Event(), context.Event(), context.SimpleQueue()

    def work() -> None:
        queue, seconds = SharedScheduler.open(url), {"add": [], "claim": [], "complete": []}

        def timed(name: str, *arguments: object) -> object:
            started_at = time.perf_counter()
            result = getattr(queue, name)(*arguments)
            seconds[name].append(time.perf_counter() - started_at)
            return result

        while not is_over.wait(0.02):
            timed("add", uuid.uuid4(), plan.system.groups[0], random.random())
            timed("complete", timed("claim", "reviewer"))
            is_ready.set()
        results.put({name: (statistics.median(times), max(times[1:])) for name, times in seconds.items()})

    context.Process(target=work).start()
    is_ready.wait(60)
    started_at = time.perf_counter()
    update()
    print(f"{engine}, update_plan with that backlog: {time.perf_counter() - started_at:.2f} s")
    is_over.set()
    for name, (median, longest) in results.get().items():
        print(f"  meanwhile, {name}: median {median:.3f} s, longest {longest:.3f} s", flush=True)


def time_with_backlog(engine: str, folder: Path, backlog: int) -> None:
    """Time the calls with a long backlog, under `pcmu`: the policy that needs each queue's length."""
    plan, long, short = write_plan(folder / "plan.json", "pcmu"), [], []
    with empty_database(engine, folder) as full, empty_database(engine, folder) as usual:
        for url, count in ((full, backlog), (usual, SHORT_BACKLOG - CYCLES // 2)):
            SharedScheduler.open(url, folder / "plan.json", time_unit="hour").close()
            fill(url, plan, count)
        for _ in range(ROUNDS):
            for url, times in ((full, long), (usual, short)):
                fill(url, plan, CYCLES)
                times.append(time_cycle(partial(scheduler_cycle, url)))
        print_ratio(
            f"{engine}, time with {backlog:,} waiting over that with {SHORT_BACKLOG:,}",
            long,
            short,
            ("long", "short"),
        )

        write_plan(folder / "other.json", "posterior", "erm@0.5")
        with SharedScheduler.open(full) as queue:
            calls = {
                "status": queue.status,
                "export_log": partial(queue.export_log, folder / "log.csv"),
            }
            for name, call in calls.items():
                started_at = time.perf_counter()
                call()
                print(f"{engine}, {name} with {backlog:,} waiting: {time.perf_counter() - started_at:.2f} s")
            time_calls_during_update(engine, full, partial(queue.update_plan, folder / "other.json"), plan)


def main(backlog: int = 1_000_000, against: str | None = None, is_weighted: bool = False) -> None:
    """Run the benchmarks on each engine that is available."""
    random.seed(0)
    for engine in ["sqlite", *(name for name, variable in SERVERS.items() if variable in os.environ)]:
        with tempfile.TemporaryDirectory() as name:
            if against and is_weighted:
                compare_weighted(engine, Path(name), against, backlog)
                continue
            if against:
                if engine != "pooler":
                    for workers in (1, 4):
                        compare_with_checkout(engine, Path(name), against, workers)
                continue
            for policy, workers in (("posterior", 1), ("pcmu", 1), ("lookahead", 1), ("posterior", 4)):
                compare_with_fifo(engine, Path(name), policy, workers)
            time_with_backlog(engine, Path(name), backlog)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Another process has")
    match sys.argv[1:]:
        case ["--cycle", url, workers]:
            print(time_cycle(partial(scheduler_cycle, url), int(workers)))
        case ["--against", checkout]:
            main(against=checkout)
        case ["--weighted", checkout, *backlog]:
            main(*map(int, backlog), against=checkout, is_weighted=True)
        case backlog:
            main(*map(int, backlog))
