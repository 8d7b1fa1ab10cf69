# Tracing only just holds after the second lockdown, so the cost bends sharply in every switching time.
time: {end: 540, unit: days}
parameters: {R0: 2.27, gamma: 0.192, seed: 0.00217, cut: 0.686, tracing: 0.0882, tracers: 0.000833, active: 0}
initial: {S: 1 - seed, I: seed, R: 0}
flows:
  S -> I: (R0 * gamma * (1 - cut * active) * I + 1.96e-6) * S
  I -> R: gamma * I + tracing * I / (1 + I / tracers)
cost: 15.85 * (I + 24.4 * I^2) + active
phases:
  - {name: open1, until: optimal}
  - {name: lockdown1, parameters: {active: 1}, until: optimal}
  - {name: open2, until: optimal}
  - {name: lockdown2, parameters: {active: 1}, until: optimal}
  - {name: after}
