# The same launcher on this machine. All jobs start at once.
defaults: [submitit_local, _self_]
timeout_min: 10080
