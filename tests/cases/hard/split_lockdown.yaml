# One lockdown or two, when crowded wards cost more?
time: {end: 365, unit: days}
parameters: {R0: 1.96, gamma: 0.11, sigma: 0.367, severe: 0.0346, beds: 0.00224, seed: 0.000179}
initial: {S: 1 - 2 * seed, E: seed, I: seed, H: 0}
controls: {u: [0, 0.848]}
flows:
  S -> E: R0 * gamma * (1 - u) * I * S
  E -> I: sigma * E
  I ->: (1 - severe) * gamma * I
  I -> H: severe * gamma * I
  H ->: 0.125 * H
cost: 7.37 * (H + H^2 / beds) / severe + u
