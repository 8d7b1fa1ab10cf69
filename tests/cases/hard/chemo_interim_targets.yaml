# The drug schedule that leaves the smallest tumour, which must have halved by day 21 and again by days 42 and 63, and stay that small (after Martin 1992).
time: {end: 84, unit: days}
parameters: {k1: 9.9e-4, k2: 8.4e-3, k3: 10, k4: 0.27, step: 2, budget: 2100}
initial: {shrink: log(100), drug: 0}
controls: {u: [0, 50]}
dynamics:
  shrink: -k1 * shrink + k2 * max(drug - k3, 0)
  drug: u - k4 * drug
terminal_cost: -shrink
constraints:
  concentration: drug <= 50
  toxicity: integral(drug) <= budget
phases:
  - {name: first, until: 21}
  - {name: second, until: 42, constraints: {day21: shrink >= log(100 * step)}}
  - {name: third, until: 63, constraints: {day42: shrink >= log(100 * step^2)}}
  - {name: fourth, constraints: {day63: shrink >= log(100 * step^3)}}
