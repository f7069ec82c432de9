# @package _global_
# The confusion matrices of the paper's Tables 3 and 4. No model and no data.
run_dir: runs/tables
stages: [confusion, select, simulate, report]
published: true
other_queues: [arrival_shift, service_shift, mixed_costs]
select:
  paths: 0  # leaves simulation to its own stage
