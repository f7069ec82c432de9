# A generated team that reviews reported posts. Copy this file, and put in your own team.

# The unit of all rates and costs. With it, a time may be written as 30m or 2h.
time_unit: hour

# Everyone takes from one queue. Write "dealt" if each reviewer has a queue of their own.
sharing: shared

# Who is on duty. Shifts may overlap, and "days: mon-fri" limits one to those days.
# For one count round the clock, write "reviewers: 4" in their place. Leave both out to learn them from
# the log's reviewer column.
shifts:
  - {from: "07:00", to: "23:00", reviewers: 4}
  - {from: "09:00", to: "18:00", reviewers: 1}
  - {from: "23:00", to: "07:00", reviewers: 2}

# A row for each past job, at a path from this file. It supplies the rates and, if it covers two weeks,
# the real days that plans are made on. If your headers differ, write
#   log: {path: mine.csv, columns: {arrival_time: Opened, label: Verdict}}
# With no log, give each class an arrival_rate (the whole team's) and a service_rate (one reviewer's).
log: generated_log.csv

# A score is the probability of this label.
positive: harmful

# The true classes, as the label columns of the scores and the log spell them.
classes:
  - label: harmful
    # The service level, from arrival to the end of the review. Add "until: start" for the time to answer.
    target: {within: 20m, share: 0.95}
    # What lateness costs: here 20 for each hour past the deadline. Only the ratios between costs matter.
    # If every class has a target, the costs may be left out.
    cost: {deadline: 20m, coefficient: 20}
  - label: harmless
    target: {within: 1h, share: 0.9}
    cost: {deadline: 1h, coefficient: 1}
