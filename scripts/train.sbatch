#!/bin/bash
# Train and score as one Slurm job. It uses the interpreter in PYTHON, or else .venv, or else that on the PATH:
#   sbatch scripts/train.sbatch objective=groupdro run_dir=runs/full
#
# It asks for one GPU, because the WILDS batch of 16 rows does not fill even that. More GPUs need a larger
# batch, which is another recipe. Keep 16 rows for each, and raise the rate by the square root of their number:
#   sbatch --nodes=2 --ntasks-per-node=2 --gpus-per-node=2 scripts/train.sbatch train.batch_size=64 train.lr=2e-5
# The working folder and run_dir must be on a file system that all nodes share.
#SBATCH --job-name=pcmu
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

MASTER_ADDR=127.0.0.1
if [ "${SLURM_JOB_NUM_NODES:-1}" -gt 1 ]; then
    MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
fi
export MASTER_ADDR MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))
# Some releases of srun do not inherit this from the job.
export SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"

python=${PYTHON:-python3}
if [ -z "${PYTHON:-}" ] && [ -x .venv/bin/python ]; then
    python=.venv/bin/python
fi
# The installed command is safe from a pipeline.py in the working folder. A bare checkout has none.
pcmu=("$("$python" -I -c 'import sysconfig; print(sysconfig.get_path("scripts"))')/pcmu")
if [ ! -x "${pcmu[0]}" ]; then
    pcmu=("$python" -m pipeline)
fi

# Slurm starts one task a GPU, so its warning reaches each training process and not a launcher.
# The tasks end together, after the last stage, so --wait only clears away those that a crash left behind.
srun --wait=120 sh -c \
    'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID WORLD_SIZE=$SLURM_NTASKS exec "$@"' sh \
    "${pcmu[@]}" 'stages=[train,score]' "$@"
status=$?

# The time is nearly up, and the same command resumes from the last checkpoint. The pipeline itself ends a
# job that makes no progress. The count here is for one that is always stopped before it has even started.
if [ "$status" -eq $((128 + $(kill -l USR1))) ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 200 ]; then
    echo "Requeueing job $SLURM_JOB_ID, which will resume by itself." >&2
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
