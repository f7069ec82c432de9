defaults: [civilcomments, _self_]
name: demo
