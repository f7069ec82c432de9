"""Read a process's place in a Slurm job step, as the variables that torchrun would set."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

LOOPBACK = "127.0.0.1"
# Below Linux's ephemeral ports, which any outgoing connection may hold.
_FIRST_PORT, _PORTS = 20_000, 10_000


def meeting_port(job: str) -> str:
    """Return a port that all tasks of a job step agree on, and that other steps are unlikely to use."""
    return str(_FIRST_PORT + zlib.crc32(job.encode()) % _PORTS)


def srun_variables() -> dict[str, str]:
    """Return torch.distributed's variables for one of several srun tasks, and none for any other process.

    A job's own MASTER_ADDR, MASTER_PORT and OMP_NUM_THREADS stand. Its RANK does not, as a batch script
    that exports one gives it to every task.
    """
    env = os.environ
    # A batch script and a shell from salloc have SLURM_NTASKS too, but only a step has this.
    tasks = env.get("SLURM_STEP_NUM_TASKS", "1")
    has_other_launcher = "TORCHELASTIC_RUN_ID" in env or env.get("WORLD_SIZE", tasks) != tasks
    if tasks == "1" or has_other_launcher or _is_in_batch_script() or _is_in_interactive_shell():
        return {}
    nodes = int(env.get("SLURM_STEP_NUM_NODES", 1))
    defaults = {
        "MASTER_ADDR": first_host(env["SLURM_STEP_NODELIST"]) if nodes > 1 else LOOPBACK,
        "MASTER_PORT": meeting_port(f"{env.get('SLURM_JOB_ID')}.{env.get('SLURM_STEP_ID')}"),
        "OMP_NUM_THREADS": str(_threads(tasks_on_node=-(-int(tasks) // nodes))),
    }
    place = {"RANK": env["SLURM_PROCID"], "LOCAL_RANK": env.get("SLURM_LOCALID", "0"), "WORLD_SIZE": tasks}
    return {key: value for key, value in defaults.items() if key not in env} | place


def first_host(node_list: str) -> str:
    """Return the first name of a list such as gpu[07-09,12],cpu1. A container may have no scontrol."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", node_list).partition(",")[0]


def _threads(tasks_on_node: int) -> int:
    cores = os.cpu_count() or 1
    allocated = min(int(os.environ.get("SLURM_CPUS_ON_NODE", cores)), cores)
    return max(allocated // tasks_on_node, 1)


def _is_in_batch_script() -> bool:
    """Check the name of the step's daemon, as a job that was submitted from a step inherits its variables."""
    with suppress(OSError, KeyError):
        status = Path(f"/proc/{os.environ['SLURM_TASK_PID']}/status").read_text()
        parent = status.partition("PPid:")[2].split()[0]
        return b".batch]" in Path(f"/proc/{parent}/cmdline").read_bytes()
    return False


def _is_in_interactive_shell() -> bool:
    """Check for a command typed into `srun --pty bash`, whose other tasks have ended."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    # The variable outlives its shell in the jobs that it submits, which have no terminal.
    with suppress(OSError), Path("/dev/tty").open():
        return True
    return False
