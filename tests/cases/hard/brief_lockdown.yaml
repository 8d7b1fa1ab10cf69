# Is one brief lockdown at the peak worth it, when the vaccine is a year away?
time: {end: 730, unit: days}
parameters: {R0: 2.87, gamma: 0.165, rollout: 0}
initial: {S: 1 - 0.000143, I: 0.000143}
controls: {u: [0, 0.694]}
flows:
  S -> I: R0 * gamma * (1 - u) * I * S
  I ->: gamma * I
  S ->: rollout * S
cost: 14.19 * I + u
phases:
  - {name: waiting, until: 365}
  - {name: vaccinating, parameters: {rollout: 0.0148}}
