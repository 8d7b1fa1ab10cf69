# The least antibiotic that brings the log of a bacterial load under three targets in turn, if it kills nothing below a set concentration.
time: {end: 30, unit: days}
parameters: {growth: 0.4, kill: 0.25, mic: 6, clear: 0.7}
initial: {load: 12, drug: 0}
controls: {u: [0, 15]}
dynamics:
  load: growth - kill * max(drug - mic, 0)
  drug: u - clear * drug
cost: u
constraints:
  safe: drug <= 10
  cure: final(load) <= 5
phases:
  - {name: first, until: 7}
  - {name: second, until: 18, constraints: {day7: load <= 11}}
  - {name: third, constraints: {day18: load <= 6}}
