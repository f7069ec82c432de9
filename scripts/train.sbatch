#!/bin/bash
# One model on several nodes. Submit it from the checkout, after scripts/setup:
#   sbatch scripts/train.sbatch objective=groupdro run_dir=runs/full
# The checkout, data.root and run_dir must be on a file system that all nodes share.
#SBATCH --job-name=pcmu
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export MASTER_ADDR MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))

# Slurm starts one task a GPU, so its warning reaches each training process and not a launcher.
srun --wait=120 sh -c \
    'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID WORLD_SIZE=$SLURM_NTASKS exec "$@"' sh \
    "${PYTHON:-.venv/bin/python}" -m pipeline 'stages=[train,score]' "$@"
status=$?

# The time is nearly up. The same command resumes from the last checkpoint.
if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
