"""Trace-driven simulation: serve a review log's real jobs under each policy, and compare with what happened.

Start at `replaying.py`. `workload` turns the log into jobs and reviewers, `routing` sends the jobs to
queues, and `evaluator` serves them and summarises the results. `planning` fits a plan on the earlier days,
`drift` tests a deployed plan, and `results` holds what is stored.
"""
