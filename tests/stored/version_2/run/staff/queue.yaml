classes:
- label: '1'
  arrival_rate: 7.0
  service_rate: 10.0
  cost:
  - {coefficient: 20.0, power: 1.0, deadline: 0.5}
  service: {kind: exponential}
  target: {within: 0.75, share: 0.85}
  patience: 6.0
  abandonment_cost: 50.0
- label: '0'
  arrival_rate: 55.0
  service_rate: 45.0
  cost:
  - {coefficient: 1.0, power: 1.0, deadline: 2.0}
  service: {kind: exponential}
  target: {within: 4.0, share: 0.8}
arrivals: {kind: exponential}
time_unit: hour
sharing: shared
shifts:
- {from: '10:00', to: '16:00', reviewers: 1}
- {from: '09:00', to: '18:00', reviewers: 1}
- {from: '08:00', to: '20:00', reviewers: 1}
- {from: '06:00', to: '23:00', reviewers: 1}
- {from: '00:00', to: '03:00', reviewers: 1}
arrival_profile: [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 3.0, 5.0, 7.0, 8.0, 8.0, 7.0,
  8.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 2.0, 1.0, 1.0]
