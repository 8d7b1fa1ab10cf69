# Three cases among 1.4 billion people: how fast should they be vaccinated, in rupees?
time: {end: 240, unit: days}
parameters: {N: 1.4e9, seeds: 3, beta: 0.45, gamma: 0.18, sick_day: 9e4, haste: 4e17}
initial: {S: N - seeds, I: seeds, R: 0}
controls: {v: [0, 0.02]}
flows:
  S -> I: beta * S * I / N
  I -> R: gamma * I
  S -> R: v * S
cost: sick_day * I + haste * v^2
