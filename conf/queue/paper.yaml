# The rates of each name are in queueing/system/presets.py.
name: paper
horizon: null
load: null
