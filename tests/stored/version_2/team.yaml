time_unit: hour
shifts:
  - {from: "06:00", to: "22:00", reviewers: 3}
  - {days: mon-fri, from: "09:00", to: "17:00", reviewers: 1}
  - {from: "22:00", to: "06:00", reviewers: 1}
arrival_profile: [1, 1, 1, 1, 1, 1, 2, 3, 5, 7, 8, 8, 7, 8, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1]
classes:
  - label: 1
    arrival_rate: 7
    service_rate: 10
    cost: {deadline: 30m, coefficient: 20}
    target: {within: 45m, share: 0.85}
    patience: 6h
    abandonment_cost: 50
  - {label: 0, arrival_rate: 55, service_rate: 45, cost: {deadline: 2h, coefficient: 1}, target: {within: 4h, share: 0.8}}
