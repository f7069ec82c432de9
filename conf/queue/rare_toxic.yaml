defaults: [paper, _self_]
name: rare_toxic
