# The paper's Appendix I, case (i).
defaults: [tradeoff, _self_]
name: filtering
economy:
  filter_costs: [200, -3]
