# The paper's Appendix I, case (iii). Pairs are (toxic, non-toxic).
name: tradeoff
model: null
filter_range: [0.05, 0.48]
filter_level: null
toxic_level: 0.5
joint: false
load: null
paths: 100
economy:
  arrival_rates: [10000, 40000]
  service_rates: [50, 200]
  delay_costs: [15, 1]
  filter_costs: [20, -3]
  removal_costs: null
  flagged_costs: [-3, 3]
  unflagged_costs: [3, -3]
  reviewer_cost: 800
  horizon: 1.0
