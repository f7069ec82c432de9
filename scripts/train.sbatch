#!/bin/bash
# Train and score as one Slurm job, with one process for each GPU. Ask for GPUs as your site does:
#   sbatch scripts/train.sbatch objective=groupdro run_dir=runs/full
#   sbatch --gres=gpu:4 --cpus-per-gpu=4 --mem-per-gpu=32G scripts/train.sbatch train.batch_size=64 train.lr=2e-5
# It uses the interpreter in PYTHON, or else .venv, or else that on the PATH. The working folder and run_dir
# must be on a file system that all nodes share. docs/cluster.md has the rest.
#
# No line below asks for nodes, GPUs, tasks, CPUs per task or memory: sbatch would refuse, or silently overrule,
# any other way of asking on the command line. A job that starts with too little enlarges its own request.
#SBATCH --job-name=pcmu
#SBATCH --mincpus=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# For each process: what is asked for, as in conf/hydra/launcher/slurm.yaml, and the least that will do.
wanted_cpus=${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_PER_GPU:-4}} wanted_mb=32768
least_cpus=${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_PER_GPU:-2}} least_mb=8192

wants_gpus() { [ -z "${SLURM_GPUS_PER_NODE:-}" ] && [[ " $* " != *" train.device=cpu "* ]]; }

nodes=${SLURM_JOB_NUM_NODES:-1} cpus=${SLURM_CPUS_ON_NODE:-1} gpus=${SLURM_GPUS_ON_NODE:-0}
# An --exclusive job holds all of a node's GPUs, and its tasks get only those that it or srun asks for.
if job=$(scontrol show job "$SLURM_JOB_ID"); then
    asked=$(sed -nE 's/.*TresPer(Job|Node)=[^ ]*gpu(:[^ ,]+)?[:=]([0-9]+)([ ,].*)?$/\3/p' <<<"$job" | tail -n 1)
    grep -qE 'TresPer[A-Za-z]+=[^ ]*gpu' <<<"$job" || asked=0
fi
unasked=()
if [ "${asked:-}" = 0 ] && [ "$gpus" -gt 0 ] && wants_gpus "$@"; then
    unasked=("--gres=gpu:$gpus")
elif [ "${asked:-$gpus}" -lt "$gpus" ]; then
    echo "Note: this job holds $gpus GPUs a node and asked for $asked, so the others stay idle." >&2
    gpus=$asked
fi
processes=$((gpus > 0 ? gpus : 1))
if [ -n "${SLURM_NTASKS:-}" ]; then
    processes=${SLURM_TASKS_PER_NODE%%[!0-9]*} layout=()
elif [ "$nodes" -gt 1 ] && [ -n "${SLURM_GPUS:-}" ]; then  # --gpus may give the nodes unequal shares
    layout=(--ntasks="${SLURM_GPUS##*:}" --gpus-per-task=1)
else
    layout=(--ntasks=$((nodes * processes)) --ntasks-per-node="$processes")
fi

# True if the job's memory is the site's default, and that is too little.
lacks_memory() {
    local amount=${SLURM_MEM_PER_NODE:-${SLURM_MEM_PER_CPU:-0}} mb
    mb=${SLURM_MEM_PER_NODE:-$((amount * cpus))}
    [ "$mb" -gt 0 ] && [ "$mb" -lt $((processes * least_mb)) ] &&
        { scontrol show config && scontrol show partition "$SLURM_JOB_PARTITION"; } |
        grep -E "DefMemPer(CPU|Node) *= *$amount\b" >/dev/null
}

changes=()
if [ "$gpus" -eq 0 ] && wants_gpus "$@"; then
    changes+=("Gres=gpu:$processes")
fi
lacks_gpus=${#changes[@]}
read -r node_cpus node_mb < <(sinfo --noheader --Node --nodes="$SLURMD_NODENAME" --format='%c %m')
if [ "$cpus" -lt $((processes * least_cpus)) ] && [ "$cpus" -lt "$node_cpus" ]; then
    more=$((processes * wanted_cpus < node_cpus ? processes * wanted_cpus : node_cpus))
    if [ -n "${SLURM_NTASKS:-}" ]; then  # its CPUs then go by task, and could never meet a larger minimum
        changes+=("CPUsPerTask=$((more / processes))" "NumCPUs=$((more / processes * SLURM_NTASKS))")
    else
        changes+=("MinCPUsNode=$more")
    fi
fi
if lacks_memory; then
    changes+=("MinMemoryNode=$((processes * wanted_mb < node_mb ? processes * wanted_mb : node_mb))")
fi

# Only a waiting job can be changed. This one keeps its id, its dependents and its other options.
enlarged=.pcmu-enlarged-$SLURM_JOB_ID
if [ ${#changes[@]} -gt 0 ] && [ ! -e "$enlarged" ] && touch "$enlarged"; then
    echo "Job $SLURM_JOB_ID is too small for $processes process(es) a node, and queues again with ${changes[*]}." \
        "To spare that wait, give sbatch the GPUs, --cpus-per-gpu=4 and --mem-per-gpu=32G." >&2
    trap '' TERM  # the requeue sends it
    if scontrol requeue "$SLURM_JOB_ID"; then
        scontrol update JobId="$SLURM_JOB_ID" "${changes[@]}"
        exit
    fi
    trap - TERM
    rm "$enlarged"
fi
if [ -e "$enlarged" ]; then  # that requeue interrupted no work, so train.restart=true still holds
    export SLURM_RESTART_COUNT=$((${SLURM_RESTART_COUNT:-1} - 1))
    trap 'rm -f "$enlarged"' EXIT
fi
if [ "$lacks_gpus" -gt 0 ]; then
    echo "Error: this job has no GPU. Ask sbatch for one, as with --gres=gpu:1, or add train.device=cpu." >&2
    exit 1
fi

python=${PYTHON:-python3}
if [ -z "${PYTHON:-}" ] && [ -x .venv/bin/python ]; then
    python=.venv/bin/python
fi
# The installed command is safe from a pipeline.py in the working folder. A bare checkout has none.
pcmu=("$("$python" -I -c 'import sysconfig; print(sysconfig.get_path("scripts"))')/pcmu")
if [ ! -x "${pcmu[0]}" ]; then
    pcmu=("$python" -m pipeline)
fi

# Some releases of srun do not inherit the job's CPUs per task. --cpus-per-gpu reaches it by itself.
if [ -z "${SLURM_CPUS_PER_GPU:-}" ]; then
    share=$((cpus / processes > 0 ? cpus / processes : 1))
    layout+=(--cpus-per-task=$((share < wanted_cpus ? share : wanted_cpus)))
fi
# Slurm starts one task a GPU, so its warning reaches each training process and not a launcher.
# The tasks end together, after the last stage, so --wait only clears away those that a crash left behind.
srun --wait=120 ${layout[@]+"${layout[@]}"} ${unasked[@]+"${unasked[@]}"} "${pcmu[@]}" 'stages=[train,score]' "$@"
status=$?

# The time is nearly up, and the same command resumes from the last checkpoint. The pipeline itself ends a
# job that makes no progress. The count here is for one that is always stopped before it has even started.
if [ "$status" -eq $((128 + $(kill -l USR1))) ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 200 ]; then
    echo "Requeueing job $SLURM_JOB_ID, which will resume by itself." >&2
    trap - EXIT
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
