# Distancing is free and only overflowing beds cost, so that many policies share the best cost of 0.
time: {end: 120, unit: days}
parameters: {beta: 0.45, gamma: 0.15, beds: 0.06}
initial: {S: 0.99, I: 0.01}
controls: {u: [0, 0.6]}
flows:
  S -> I: beta * (1 - u) * S * I
  I ->: gamma * I
cost: max(I - beds, 0)^2
