"""The `pcmu` command and its stages. These modules are internal."""
