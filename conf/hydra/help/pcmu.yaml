app_name: pcmu
header: ""
footer: ""
template: |-
  Which model, thresholds and serving order make a review queue's waits cost least?
    pcmu experiment=demo      fine-tune, sweep and select; experiment=tables needs no model
    pcmu experiment=team      a plan, a head count and a replay for a generated team
    pcmu experiment=team scores=mine.csv queue_file=team.yaml run_dir=runs/mine
  stage=  init       draft RUN_DIR/queue.yaml from replay.log=FILE, scores=FILE or both
          fetch      download the data and the model, for nodes with no network
          preflight  try this machine and these settings, and project the run's time
          train      fine-tune a classifier (objective=erm|reweighted|groupdro)
          score      score the validation and test comments
          confusion  export each candidate's confusion matrix
          sweep      train 500 last-layer heads
          select     rank by regret, recommend a plan, export a scheduler
          simulate   compare serving orders on the same random jobs
          dqn        train the deep Q-learning baseline
          staff      find the fewest reviewers that meet the queue file's targets
          replay     run a log's real jobs under each order (replay.log, replay.plan)
          triage     choose filter levels and staff (triage=filtering|hiring|tradeoff)
          report     write RUN_DIR/report/index.html
          compare    tables and plots over the run folders below RUN_DIR, pooled over seeds
          all        what the experiment lists, skipping finished work (default)
  run_dir=runs/default  seed=0  thresholds=[0.5]  experiment=team|demo|tables|paper
  data=civilcomments|demo|file|hub  data.root=data  data.path=FILE  data.positive=LABEL
  scores=FILE  columns.label=NAME  positive=LABEL  logits=true  train.epochs=5  train.lr=1e-5
  queue=paper|rare_toxic|arrival_shift|service_shift|mixed_costs|two_class  simulate.paths=50000
  --cfg job prints every setting. -m runs a multirun. --version prints the version.
