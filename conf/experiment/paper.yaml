# @package _global_
# Reproduce Sections 5 to 7 of the paper, starting from the raw data.
run_dir: runs/paper
stages: [train, score, confusion, sweep, select, dqn, simulate, triage, report]
objectives: [erm, reweighted, groupdro]
thresholds: [0.05, 0.5, 0.95]
other_queues: [arrival_shift, service_shift, mixed_costs, rare_toxic]
dqn:
  settings: 672  # the whole grid
