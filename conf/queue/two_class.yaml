defaults: [paper, _self_]
name: two_class
