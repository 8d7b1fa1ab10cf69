# An epidemic reaches a second town months after the first: how should three joint lockdowns be shared between the two waves?
time: {end: 400, unit: days}
parameters: {gamma: 1/5, cut: 0.5, daily: 0.6, closed: 0}
initial: {S1: 0.999, I1: 1e-3, S2: 1, I2: 1e-12}
flows:
  S1 -> I1: 2.2 * gamma * (1 - cut * closed) * S1 * I1
  S2 -> I2: 1.8 * gamma * (1 - cut * closed) * S2 * (I2 + 1e-7 * I1)
  I1 ->: gamma * I1
  I2 ->: gamma * I2
cost: 4 * I1 + 10 * I2 + 60 * I1^2 + 200 * I2^2 + daily * closed
phases:
  - {name: open1, until: optimal}
  - {name: lockdown1, parameters: {closed: 1}, until: optimal}
  - {name: open2, until: optimal}
  - {name: lockdown2, parameters: {closed: 1}, until: optimal}
  - {name: open3, until: optimal}
  - {name: lockdown3, parameters: {closed: 1}, until: optimal}
  - {name: after}
