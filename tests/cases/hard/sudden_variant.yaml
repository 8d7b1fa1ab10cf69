# A variant raises transmission within an hour on day 45, by a logistic factor whose exp overflows: how much distancing pays?
time: {end: 150, unit: days}
parameters: {gamma: 0.2, k: 100, day: 45}
initial: {S: 0.998, I: 0.002}
controls: {u: [0, 0.4]}
definitions:
  beta: 0.27 + 0.25 / (1 + exp(-k * (t - day)))
flows:
  S -> I: beta * (1 - u) * S * I
  I ->: gamma * I
cost: I + 15 * I^2 + u^2
