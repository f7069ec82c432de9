# The paper's Appendix I, case (ii).
defaults: [tradeoff, _self_]
name: hiring
economy:
  reviewer_cost: 8000
