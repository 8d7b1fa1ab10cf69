# One case arrives among 330 million people: how much masking pays, in dollars, when it cannot stop the wave?
time: {end: 300, unit: days}
parameters: {N: 330e6, R0: 3.2, sigma: 1/3, gamma: 1/5, beta: R0 * gamma, fatal: 0.004, life: 5e6, full_day: 6e10}
initial: {S: N - 1, E: 1, I: 0, R: 0, D: 0}
controls: {u: [0, 0.4]}
flows:
  S -> E: beta * (1 - u) * S * I / N
  E -> I: sigma * E
  I -> R: (1 - fatal) * gamma * I
  I -> D: fatal * gamma * I
cost: full_day * u^2
terminal_cost: life * D
