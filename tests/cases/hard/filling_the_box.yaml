# The least distancing, at a linear cost, that keeps the infectious below 4%: do nothing, then ride the cap to herd immunity.
time: {end: 300, unit: days}
parameters: {beta: 0.39, gamma: 0.13, cap: 0.04}
initial: {S: 0.9995, I: 5e-4}
controls: {u: [0, 0.9]}
flows:
  S -> I: beta * (1 - u) * S * I
  I ->: gamma * I
cost: u
constraints:
  beds: I <= cap
