defaults: [paper, _self_]
name: service_shift
