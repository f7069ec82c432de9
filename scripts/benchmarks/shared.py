"""The shared scheduler against a plain FIFO loop on the same database, and with a long backlog.

Usage: python scripts/postgres.py python scripts/benchmarks/shared.py [BACKLOG]
       python scripts/postgres.py python scripts/benchmarks/shared.py --against CHECKOUT

It runs on SQLite, on PostgreSQL and through PgBouncer. `--against` takes another checkout, such as the last
release, as the peer. The jobs are generated, and the plans have the paper's 20 queues.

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

from evaluate.candidates import published_candidates
from queueing import SharedScheduler, preset
from queueing.files import write_json
from queueing.scheduler.plan import Order, Plan

ROUNDS, CYCLES, FEW = 7, 1_000, 1_000
SERVERS = {"postgresql": "PCMU_TEST_POSTGRES", "pooler": "PCMU_TEST_POOLER"}
PAYLOAD = {"url": "https://example.org/comments/12345"}
Cycle = Callable[[], None]


def write_plan(path: Path, policy: str, candidate: str = "erm@bins") -> Order:
    bins = next(own for own in published_candidates(preset()) if own.name == candidate)
    plan = Plan("erm", policy, preset(), bins.routes, bins.val, bins.nominal)
    write_json(path, plan.document())
    return Order(plan)


@contextmanager
def empty_database(engine: str, folder: Path) -> Iterator[str]:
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
    if url.startswith("sqlite"):
        connection = sqlite3.connect(url.removeprefix("sqlite:///"), isolation_level=None, timeout=60)
        connection.execute("PRAGMA synchronous = FULL")
        return connection
    import psycopg

    if pooler := os.environ.get(SERVERS["pooler"]):  # the peer always has a session of its own
        url = url.replace(pooler, os.environ[SERVERS["postgresql"]])
    return psycopg.connect(url, autocommit=True)


def fill(url: str, order: Order, count: int) -> None:
    """Straight into the table, as a million adds would take many minutes."""
    connection, now = connect(url), time.time_ns() // 1000
    columns = "id, id_kind, group_name, score, queue, arrival, state, revision, payload"
    for first in range(0, count, FEW):
        rows = []
        for n in range(first, min(first + FEW, count)):
            group, score = random.choice(order.plan.system.groups), random.random()
            queue, arrival = order.intake(group).sort(score)[0], now - 1000 * (count - n)
            row = (
                uuid.uuid4().hex,
                "text",
                group,
                str(score),
                queue,
                arrival,
                "waiting",
                1,
                json.dumps(PAYLOAD),
            )
            rows.append(str(row))
        connection.execute(f"INSERT INTO pcmu_jobs ({columns}) VALUES {', '.join(rows)}")
    connection.close()


def our_cycle(url: str) -> Cycle:
    queue = SharedScheduler.open(url)
    return lambda: queue.complete(queue.claim("reviewer"), label=1)


def fill_fifo(url: str, count: int) -> None:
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
    connection = connect(url)
    mark, skip = ("?", "") if url.startswith("sqlite") else ("%s", "FOR UPDATE SKIP LOCKED")
    oldest = f"SELECT number FROM fifo WHERE state = 'waiting' ORDER BY number LIMIT 1 {skip}"
    claim = (
        f"UPDATE fifo SET state = 'claimed', token = {mark}, reviewer = {mark}, lease_ends = {mark} "
        f"WHERE number = ({oldest}) RETURNING number, payload"
    )
    complete = f"UPDATE fifo SET state = 'done', label = {mark} WHERE number = {mark} AND token = {mark}"

    def cycle() -> None:
        token = uuid.uuid4().hex
        ((number, payload),) = connection.execute(claim, (token, "reviewer", time.time() + 600)).fetchall()
        json.loads(payload)
        connection.execute(complete, (1, number, token))

    return cycle


def seconds_a_cycle(start: Callable[[], Cycle], workers: int = 1) -> float:
    """Each worker's connection and first cycle are not timed."""
    context = multiprocessing.get_context("fork")
    barrier, each = context.Barrier(workers + 1), CYCLES // workers - 1

    def work() -> None:
        cycle = start()
        cycle()
        barrier.wait()
        for _ in range(each):
            cycle()
        barrier.wait()

    processes = [context.Process(target=work) for _ in range(workers)]
    for process in processes:
        process.start()
    barrier.wait(60)
    began = time.perf_counter()
    barrier.wait(600)
    seconds = time.perf_counter() - began
    for process in processes:
        process.join()
    return seconds / (each * workers)


def show(name: str, over: list[float], under: list[float], sides: tuple[str, str]) -> None:
    ratios = [first / second for first, second in zip(over, under, strict=True)]
    rates = [
        f"{side} {1 / statistics.median(own):,.0f}/s" for side, own in zip(sides, (over, under), strict=True)
    ]
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"{name}: {spread}; {', '.join(rates)}", flush=True)


def against_fifo(engine: str, folder: Path, policy: str, workers: int) -> None:
    order, ours, theirs = write_plan(folder / "plan.json", policy), [], []
    with empty_database(engine, folder) as url:
        SharedScheduler.open(url, folder / "plan.json", time_unit="hour").close()
        fill(url, order, FEW)
        fill_fifo(url, FEW)
        for _ in range(ROUNDS):
            fill(url, order, CYCLES)
            ours.append(seconds_a_cycle(partial(our_cycle, url), workers))
            fill_fifo(url, CYCLES)
            theirs.append(seconds_a_cycle(partial(fifo_cycle, url), workers))
    show(f"{engine}, {policy}, {workers} at work, speed over FIFO's", theirs, ours, ("FIFO", "ours"))


def against_checkout(engine: str, folder: Path, other: str, workers: int) -> None:
    order, checkouts = write_plan(folder / "plan.json", "posterior"), [other, str(Path(__file__).parents[2])]
    seconds: dict[str, list[float]] = {checkout: [] for checkout in checkouts}
    with empty_database(engine, folder) as url:
        SharedScheduler.open(url, folder / "plan.json", time_unit="hour").close()
        fill(url, order, FEW)
        for turn in range(2 * ROUNDS):
            for checkout in checkouts[:: -1 if turn % 2 else 1]:
                fill(url, order, CYCLES)
                command = [sys.executable, __file__, "--cycle", url, str(workers)]
                printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout})
                seconds[checkout].append(float(printed))
    show(f"{engine}, {workers} at work, speed over the other's", *seconds.values(), ("theirs", "ours"))


def during_update(engine: str, url: str, update: Callable[[], None], order: Order) -> None:
    """Time every call of a worker that adds, claims and completes, about 50 times a second at most."""
    context = multiprocessing.get_context("fork")
    is_ready, is_over, results = context.Event(), context.Event(), context.SimpleQueue()

    def work() -> None:
        queue, seconds = SharedScheduler.open(url), {"add": [], "claim": [], "complete": []}

        def timed(name: str, *arguments: object) -> object:
            began = time.perf_counter()
            result = getattr(queue, name)(*arguments)
            seconds[name].append(time.perf_counter() - began)
            return result

        while not is_over.wait(0.02):
            timed("add", uuid.uuid4(), order.plan.system.groups[0], random.random())
            timed("complete", timed("claim", "reviewer"))
            is_ready.set()
        results.put({name: (statistics.median(times), max(times[1:])) for name, times in seconds.items()})

    context.Process(target=work).start()
    is_ready.wait(60)
    began = time.perf_counter()
    update()
    print(f"{engine}, update_plan with that backlog: {time.perf_counter() - began:.2f} s")
    is_over.set()
    for name, (median, longest) in results.get().items():
        print(f"  meanwhile, {name}: median {median:.3f} s, longest {longest:.3f} s", flush=True)


def with_backlog(engine: str, folder: Path, backlog: int) -> None:
    """`pcmu` is the policy that needs each queue's length."""
    order, long, short = write_plan(folder / "plan.json", "pcmu"), [], []
    with empty_database(engine, folder) as full, empty_database(engine, folder) as usual:
        for url, count in ((full, backlog), (usual, FEW - CYCLES // 2)):
            SharedScheduler.open(url, folder / "plan.json", time_unit="hour").close()
            fill(url, order, count)
        for _ in range(ROUNDS):
            for url, times in ((full, long), (usual, short)):
                fill(url, order, CYCLES)
                times.append(seconds_a_cycle(partial(our_cycle, url)))
        show(
            f"{engine}, time with {backlog:,} waiting over that with {FEW:,}", long, short, ("long", "short")
        )

        write_plan(folder / "other.json", "posterior", "erm@0.5")
        with SharedScheduler.open(full) as queue:
            calls = {
                "status": queue.status,
                "export_log": partial(queue.export_log, folder / "log.csv"),
            }
            for name, call in calls.items():
                began = time.perf_counter()
                call()
                print(f"{engine}, {name} with {backlog:,} waiting: {time.perf_counter() - began:.2f} s")
            during_update(engine, full, partial(queue.update_plan, folder / "other.json"), order)


def main(backlog: int = 1_000_000, against: str | None = None) -> None:
    random.seed(0)
    for engine in ["sqlite", *(name for name, variable in SERVERS.items() if variable in os.environ)]:
        with tempfile.TemporaryDirectory() as name:
            if against:
                for workers in (1, 4) * (engine != "pooler"):
                    against_checkout(engine, Path(name), against, workers)
                continue
            for policy, workers in (("posterior", 1), ("pcmu", 1), ("lookahead", 1), ("posterior", 4)):
                against_fifo(engine, Path(name), policy, workers)
            with_backlog(engine, Path(name), backlog)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Another process has")
    match sys.argv[1:]:
        case ["--cycle", url, workers]:
            print(seconds_a_cycle(partial(our_cycle, url), int(workers)))
        case ["--against", checkout]:
            main(against=checkout)
        case backlog:
            main(*map(int, backlog))
