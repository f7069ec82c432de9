name: civilcomments
root: data
path: null
loader: builtin
download: true
subset: null
columns: {}
positive: null
