# Only the worse of two regions' attack rates is paid for: how should each distance? At the optimum they are equal.
time: {end: 150, unit: days}
parameters: {gamma: 0.2}
initial: {S1: 0.99, I1: 0.01, S2: 0.998, I2: 0.002}
controls: {u1: [0, 0.35], u2: [0, 0.35]}
flows:
  S1 -> I1: (1 - u1) * (0.46 * I1 + 0.03 * I2) * S1
  S2 -> I2: (1 - u2) * (0.03 * I1 + 0.41 * I2) * S2
  I1 ->: gamma * I1
  I2 ->: gamma * I2
cost: u1^2 + u2^2
terminal_cost: 25 * max(1 - S1, 1 - S2)
