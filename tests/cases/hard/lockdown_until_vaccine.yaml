# A vaccine arrives around day 240: lock down from the start to wait for it, or only briefly at the peak?
time: {end: 500, unit: days}
parameters: {R0: 2, sigma: 1/4, gamma: 1/6, cut: 0.6, illness: 42.06, closed: 0}
initial: {S: 0.9995, E: 0, I: 5e-4}
flows:
  S -> E: R0 * gamma * (1 - cut * closed) * S * I
  E -> I: sigma * E
  I ->: gamma * I
  S ->: 0.01 * (1 + tanh((t - 240) / 5)) * S
cost: illness * I + closed
phases:
  - {name: open1, until: optimal}
  - {name: lockdown1, parameters: {closed: 1}, until: optimal, duration: [14, 400]}
  - {name: after}
