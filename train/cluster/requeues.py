"""A launcher may start the same command again. Such a job must keep its progress."""

import os

# submitit keeps no count for its local jobs, so our launcher sets this one.
LOCAL_COUNT = "PCMU_REQUEUES"
_COUNTS = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT", LOCAL_COUNT)


def is_requeued() -> bool:
    return any(int(os.environ.get(key) or 0) for key in _COUNTS)
