# Once few are infected only the total of the control matters, so H is level for months.
time: {end: 540, unit: days}
parameters: {N: 79200, R0: 2.42, gamma: 0.107, seed: 0.00107, rollout: 0}
initial: {S: (1 - seed) * N, I: seed * N, R: 0}
controls: {u: [0, 0.728]}
flows:
  S -> I: R0 * gamma * (1 - u) * I / N * S
  I -> R: gamma * I
  S -> R: rollout * S
cost: 19.34 * I + N * u
phases:
  - {name: waiting, until: 180}
  - {name: vaccinating, parameters: {rollout: 0.00932}}
