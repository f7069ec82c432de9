# The rates of each name are in queueing/presets.py.
name: paper
horizon: null
load: null
