# Whether to lock everyone down or shield the old, under a cap on beds, with a long quiet time afterwards.
time: {end: 540, unit: days}
parameters: {beta: 0.034, gamma: 1/6, Ny: 5.2e7, Nold: 1.5e7, kappa: 0.4, young: 1, old: 1, burden: 0, beds: 1.2e5}
initial: {Sy: Ny - 5000, So: Nold - 500, Iy: 5000, Io: 500, H: 0, D: 0}
flows:
  Sy -> Iy: beta * (11 * young * Iy / Ny + 1.2 * old * Io / Nold) * Sy
  So -> Io: beta * old * (4 * Iy / Ny + 4 * Io / Nold) * So
  Iy ->: gamma * Iy
  Io ->: gamma * Io
dynamics: {H: gamma * (0.008 * Iy + 0.08 * Io) - H / 10, D: burden}
cost: 1000 * H
terminal_cost: 1e6 * exp(kappa * D)
constraints:
  hospital: H <= beds
phases:
  - {name: open, until: optimal}
  - {name: full, parameters: {young: 0.45, old: 0.3, burden: 1}, until: optimal}
  - {name: shield, parameters: {young: 0.75, old: 0.3, burden: 0.3}, until: optimal}
  - {name: after}
