"""Distributed runs: process groups, collectives, folder locks and stop signals. Importing loads no torch."""
