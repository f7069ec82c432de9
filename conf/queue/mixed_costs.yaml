defaults: [paper, _self_]
name: mixed_costs
