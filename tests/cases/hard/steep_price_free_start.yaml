# When to lock down a nation of 60 million and for how long, under a cap on the sick, at a price that grows exponentially.
time: {end: 600, unit: days}
parameters: {R0: 2.8, sigma: 1/4, gamma: 1/6, N: 6e7, kappa: 1, contact: 1, burden: 0, cap: 2e6}
initial: {S: N - 2000, E: 1000, I: 1000, D: 0}
flows:
  S -> E: R0 * gamma * contact * S * I / N
  E -> I: sigma * E
  I ->: gamma * I
dynamics: {D: burden}
cost: I
terminal_cost: exp(kappa * D)
constraints:
  beds: I <= cap
phases:
  - {name: open, until: optimal}
  - {name: full, parameters: {contact: 0.3, burden: 1}, until: optimal}
  - {name: partial, parameters: {contact: 0.58, burden: 0.3}, until: optimal}
  - {name: after}
