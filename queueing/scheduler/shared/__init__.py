"""The scheduler that processes share through a SQLite or PostgreSQL database.

Start at `scheduler.py`, the public class. It delegates to `jobs.py`, `claims.py`, `plans.py`, `status.py` and
`log.py`, which hold the SQL. `schema.py` defines the tables, and `records.py` the values in them.
`database.py` pools the connections of `connection.py`, which `sqlite.py` and `postgres.py` implement.
"""
