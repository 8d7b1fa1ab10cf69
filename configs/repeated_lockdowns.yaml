# How many lockdowns, and when. Each has a cost of its own, and lasts at least three weeks.
name: repeated_lockdowns
time: {end: 240, unit: days}

parameters:
  R0: 2.8
  gamma: 1/8
  waning: 1/180
  upheaval: 1.5     # the cost of starting a lockdown
  cut: 0            # share of contacts given up

initial: {S: 1 - I, I: 2e-3, R: 0}

flows:
  S -> I: (1 - cut) * R0 * gamma * S * I
  I -> R: gamma * I
  R -> S: waning * R

cost: cut + 120 * I^2

phases:
  - name: open
    exits: {lockdown: optimal}
  - name: lockdown
    parameters: {cut: 0.65}
    entry_cost: upheaval
    duration: [21, inf]
    exits: {open: optimal}
