name: erm
sampler: null
loss: null
groups: null
step_size: 0.01
