defaults: [paper, _self_]
name: arrival_shift
