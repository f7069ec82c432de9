"""Compare strategies statistically. The select, simulate, staff and replay stages all use this package.

A `strategy` is a candidate with a policy. `search` picks one from a grid, using one of the `evaluators` to
run them all on common random numbers. `savings` then measures it against the `baselines` on fresh jobs.
`inference` and `bootstrap` give confidence intervals, `days` holds out a log's later days, `targets` judges
service level targets, and `diagnostics` warns when an answer is unreliable. docs/method.md describes and
cites the methods.
"""
