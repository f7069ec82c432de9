# Submit a multirun's jobs to Slurm, with one GPU each.
# Each GPU gets one task, with these CPUs and this memory.
# Jobs that neither train nor score get no GPU: see pipeline/cli/launcher.py.
# A job that is pre-empted or runs out of time writes a checkpoint and is requeued.
defaults: [submitit_slurm, _self_]
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 32
timeout_min: 240
signal_delay_s: 120  # the notice before the time limit, in which to write the checkpoint
max_num_timeout: 20  # requeues after a time limit
additional_parameters:
  requeue: true
