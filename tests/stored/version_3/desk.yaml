classes:
  - {label: outage, arrival_rate: 5, service_rate: 20, cost: 100}
  - {label: billing, arrival_rate: 15, service_rate: 50, cost: 10}
  - {label: how-to, arrival_rate: 45, service_rate: 100, cost: 1}
