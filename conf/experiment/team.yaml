# @package _global_
# A plan, a head count, a replay and the report. The team is generated, unless scores and queue_file are given.
run_dir: runs/team
stages: [select, simulate, staff, replay, report]
example: true
scores: ${run_dir}/inputs/generated_scores.csv
queue_file: ${run_dir}/inputs/team.yaml
select:
  paths: 4000
simulate:
  paths: 20000  # a steady-state simulation runs a fifth of these
