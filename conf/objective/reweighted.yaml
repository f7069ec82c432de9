defaults: [erm, _self_]
name: reweighted
