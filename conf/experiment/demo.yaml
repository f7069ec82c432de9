# @package _global_
# Every stage on generated comments, in minutes on a CPU.
defaults:
  - override /data: demo

run_dir: runs/demo
stages: [train, score, confusion, sweep, select, dqn, simulate, triage, report]
objectives: [erm, reweighted, groupdro]
thresholds: [0.05, 0.5, 0.95]
other_queues: [arrival_shift, service_shift, mixed_costs, rare_toxic]
train:
  epochs: 1
  lr: 1e-4
  batch_size: 32
  log_every: 3
simulate:
  paths: 10000
dqn:
  settings: 2
  steps: 5000
  paths: 1000
