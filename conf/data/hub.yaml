defaults: [civilcomments, _self_]
name: hub
