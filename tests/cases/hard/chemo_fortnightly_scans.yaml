# With a scan every two weeks that must show a smaller tumour, and too little drug to treat throughout, when should the courses be given?
time: {end: 84, unit: days}
parameters: {k1: 9.9e-4, k2: 8.4e-3, k3: 10, k4: 0.27, step: 2.5, budget: 1500}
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
  - {name: start, until: 14}
  - {name: block1, until: 28, constraints: {scan1: shrink >= log(100 * step^1)}}
  - {name: block2, until: 42, constraints: {scan2: shrink >= log(100 * step^2)}}
  - {name: block3, until: 56, constraints: {scan3: shrink >= log(100 * step^3)}}
  - {name: block4, until: 70, constraints: {scan4: shrink >= log(100 * step^4)}}
  - {name: block5, constraints: {scan5: shrink >= log(100 * step^5)}}
