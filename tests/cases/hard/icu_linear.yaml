# The least distancing, at a linear cost, that keeps nine million people within 2,500 intensive care beds.
time: {end: 240, unit: days}
parameters: {N: 9e6, beta: 0.45, gamma: 0.2, critical: 0.006, leave: 0.2, beds: 2500}
initial: {S: N - 300, I: 300, C: 0}
controls: {u: [0, 0.6]}
flows:
  S -> I: beta * (1 - u) * S * I / N
  I -> C: critical * gamma * I
  I ->: (1 - critical) * gamma * I
  C ->: leave * C
cost: u
constraints:
  intensive_care: C <= beds
