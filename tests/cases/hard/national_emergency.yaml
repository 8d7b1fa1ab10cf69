# Two cases among 125 million grow until an emergency is declared: how strict should it be, and for how long, in yen?
time: {end: 250, unit: days}
parameters: {N: 125e6, beta: 0.5, gamma: 0.2, sick_day: 6e4, strictness: 1e12, standing: 2e10}
initial: {S: N - 2, I: 2, R: 0}
flows:
  S -> I: beta * S * I / N
  I -> R: gamma * I
cost: sick_day * I
phases:
  - name: unnoticed
    until: I >= 2e6
  - name: emergency
    controls: {u: [0, 0.4]}
    flows: {S -> I: beta * (1 - u) * S * I / N}
    cost: sick_day * I + strictness * u^2 + standing
    until: optimal
  - name: after
