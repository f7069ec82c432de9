defaults: [civilcomments, _self_]
name: file
