"""Open a table and load its columns in one step."""

from evaluate.inputs.tables import Layout, open_table


def load(source, names=None, **layout):
    """Load those of `names` that the source has, or else all its columns."""
    table = open_table(source, Layout(**layout), (names or ()).__contains__)
    return table.load(table.headers if names is None else filter(None, map(table.find, names)))
