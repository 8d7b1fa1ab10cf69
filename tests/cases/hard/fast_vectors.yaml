# Vectors turn over 50,000 times faster than people recover: how much should bites be prevented?
time: {end: 200, unit: days}
parameters: {bite: 0.4, gamma: 0.1, waning: 0.01, turnover: 5000}
initial: {S: 0.99, I: 0.01, R: 0, V: 0}
controls: {u: [0, 0.5]}
flows:
  S -> I: bite * (1 - u) * S * V
  I -> R: gamma * I
  R -> S: waning * R
dynamics:
  V: turnover * (0.8 * (1 - u) * I * (1 - V) - V)
cost: 4 * I + 3 * u^2
