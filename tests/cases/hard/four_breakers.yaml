# Three brief lockdowns are a local optimum. Four are 0.1% cheaper.
time: {end: 730, unit: days}
parameters: {R0: 2.82, gamma: 0.174, sigma: 0.332, seed: 0.000172}
initial: {S: 1 - 2 * seed, E: seed, I: seed}
controls: {u: [0, 0.744]}
flows:
  S -> E: R0 * gamma * (1 - u) * I * S
  E -> I: sigma * E
  I ->: gamma * I
cost: 11.89 * (I + 16.3 * I^2) + u
