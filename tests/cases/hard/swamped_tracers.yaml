# Tracers can isolate 4000 cases a day at most: distance hard until they cope again, or let the wave pass?
time: {end: 300, unit: days}
parameters: {R0: 2, sigma: 1/3, gamma: 1/6, N: 2.5e7, tracers: 4000, illness: 39.13}
initial: {S: N - 2e5, E: 8e4, I: 1.2e5}
controls: {u: [0, 0.7]}
flows:
  S -> E: R0 * gamma * (1 - u) * S * (I + 20) / N
  E -> I: sigma * E
  I ->: gamma * I + tracers * I / (I + 2e4)
cost: illness * I + 3e8 * u^2 + 2e7 * u
