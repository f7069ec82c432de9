"""The compiled discrete-event simulator. Start reading at `simulate`, in `simulation.py`.

`blocks.py` splits the sample paths among threads. For each block, `jobs.py` draws the jobs, or
`recorded.py` takes them from a log's days. Then `jobs.py` classifies them into queues, `server.py` runs an
event loop (`event_loop.py` or `team_loop.py`), and `service.py` tallies costs and waits. `outcomes.py`
defines the results, and `replay.py` serves the jobs of a log in place of random ones.
"""

from queueing.simulator.simulation import MAX_JOBS_PER_PATH, MAX_SERVERS, Arm, simulate

__all__ = ["MAX_JOBS_PER_PATH", "MAX_SERVERS", "Arm", "simulate"]
