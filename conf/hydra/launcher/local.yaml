# Run a multirun's jobs as processes on this machine, all at once.
defaults: [submitit_local, _self_]
timeout_min: 10080  # a week
