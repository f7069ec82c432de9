# The default settings. docs/settings.md explains every key, and pipeline/settings.py validates them.
defaults:
  - _self_
  - data: civilcomments
  - objective: erm
  - queue: paper
  - triage: tradeoff
  - experiment: null
  - override hydra/help: pcmu
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

stage: all
stages: [train, score, confusion, sweep, select, simulate, report]
run_dir: runs/default
seed: 0

# The models to train.
objectives: null
model_name: null

# Scores from a file or from the paper, in place of a model that is trained here.
scores: null
columns: {}
missing: {}
header: null
table: null
quotes: null
decimal: null
logits: false
percent: null
positive: null
combine: null
published: false
example: false
thresholds: [0.5]

# The queue, in place of the preset that `queue` names, and more presets to simulate.
queue_file: null
other_queues: []

# Fine-tuning. The hyperparameters are those of WILDS for CivilComments.
train:
  model: distilbert/distilbert-base-uncased
  max_tokens: 300
  batch_size: 16
  epochs: 5
  lr: 1e-5
  weight_decay: 0.01
  epsilon: 1e-6
  warmup: 0.0
  clip: 1.0
  precision: auto
  device: auto
  micro_batch_size: null
  fast_path: true
  checkpoint_minutes: 10.0
  restart: false
  trackers: []
  log_every: 20
  # A language model as a judge.
  prompt: null
  answers: null
  # Low-rank adaptation, in place of tuning all weights.
  lora:
    rank: null
    alpha: null
    modules: null

# Retraining the last layer under random class weights, as in the paper.
sweep:
  model: null
  heads: 500
  max_weight: 100.0
  lr: 1e-3
  batch_size: 512
  epochs: 10

# Choosing a plan. Here and below, `paths` is a number of simulation replications.
select:
  max_bins: 8
  folds: 5
  resamples: 1000
  paths: 10000
  policies: null

simulate:
  paths: 50000
  policies: [fcfs, oracle, naive, pcmu, oracle_age, pcmu_age, posterior]
  candidates: null
  jobs: matrix
  accounting: horizon
  preemptive: true
  record: false
  threads: null

# The deep Q-learning baseline. `settings` counts points of its hyperparameter grid.
dqn:
  settings: 12
  setting: null
  steps: 100000
  paths: 5000
  candidate: null
  mask: true

# Staffing. `target` is for a log with no queue file, and has the keys of a queue file's target.
staff:
  shift_hours: null
  target:
    within: null
    share: null
    until: end

replay:
  log: null
  plan: null
  since: null
  reviewers: log
  record: false

# The keys that a multirun varies. The entry point fills this in.
swept: []

# Hydra gets no output folder of its own: the stages write into run_dir, which several jobs may share.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${run_dir}/multirun
    subdir: .
