# queueing/system/presets.py defines the classes, rates and costs of each preset.
name: paper
horizon: null
load: null
cost_ratio: null
