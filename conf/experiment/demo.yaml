# @package _global_
# Every stage on generated comments, in minutes on a CPU.
defaults:
  - override /data: demo

run_dir: runs/demo
stages: [train, score, confusion, sweep, select, dqn, simulate, triage, report]
objectives: [erm, reweighted, groupdro]
thresholds: [0.05, 0.5, 0.95]
other_queues: [arrival_shift, service_shift, mixed_costs, rare_toxic]
data:
  subset: 800
train:
  epochs: 1
  lr: 2e-4
  log_every: 3
select:
  paths: 2000
simulate:
  paths: 2000
dqn:
  settings: 2
  steps: 3000
  paths: 1000
