# People cut their contacts abruptly once 3% are infectious, by a steep logistic factor: how much vaccination pays?
time: {end: 160, unit: days}
parameters: {beta: 0.36, gamma: 0.16, k: 3000, scare: 0.03}
initial: {S: 0.998, I: 0.002}
controls: {v: [0, 0.02]}
definitions:
  fear: 0.4 / (1 + exp(-k * (I - scare)))
flows:
  S -> I: beta * (1 - fear) * S * I
  I ->: gamma * I
  S ->: v * S
cost: 10 * I + 6000 * v^2
