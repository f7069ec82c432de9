"""The one engine that compares strategies, of which select, simulate, staff and replay are clients.

`search` chooses among the strategies that an evaluator tries on common random numbers. `savings` then
measures the choice against the `baselines` on fresh jobs, with the intervals of `inference` and `bootstrap`.
"""
