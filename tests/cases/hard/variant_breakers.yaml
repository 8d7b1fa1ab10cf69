# Lockdowns of a week, which a barrier would merge, before a variant arrives.
time: {end: 540, unit: days}
parameters: {R0: 1.72, gamma: 0.177, sigma: 0.25, seed: 0.000433, imports: 1.43e-7, advantage: 1}
initial: {S: 1 - 2 * seed, E: seed, I: seed}
controls: {u: [0, 0.76]}
flows:
  S -> E: (R0 * gamma * advantage * (1 - u) * I + imports) * S
  E -> I: sigma * E
  I ->: gamma * I
cost: 21.95 * (I + 27 * I^2) + u
terminal_cost: 21.95 * 56.7 * (E + I)
phases:
  - {name: wild, until: 180}
  - {name: variant, parameters: {advantage: 1.26}}
