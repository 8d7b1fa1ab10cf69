# Isolation begins at an alarm, at a linear cost and a daily fee: how much, and until when, to keep cases below 15,000?
time: {end: 220, unit: days}
parameters: {N: 5e5, beta: 0.4, sigma: 0.4, gamma: 0.2, cap: 15000, fee: 0.02}
initial: {S: N - 50, E: 0, I: 50}
flows:
  S -> E: beta * S * I / N
  E -> I: sigma * E
  I ->: gamma * I
constraints:
  cases: I <= cap
phases:
  - name: unaware
    until: I >= 5000
  - name: isolating
    controls: {u: [0, 0.3]}
    flows: {I ->: (gamma + u) * I}
    cost: u + fee
    until: optimal
  - name: lifted
