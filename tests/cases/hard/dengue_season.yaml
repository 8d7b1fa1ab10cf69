# Should mosquitoes be killed all year to keep dengue out, or only enough to blunt one outbreak?
time: {end: 365, unit: days}
parameters: {bite: 0.35, gamma: 1/6, death: 1/12, illness: 43.33}
initial: {S: 0.999, I: 1e-3, M: 1, V: 1e-3}
controls: {u: [0, 0.15]}
flows:
  S -> I: bite * S * V
  I ->: gamma * I
dynamics:
  M: death * (1 + 0.4 * sin(2 * pi * t / 365)) - (death + u) * M
  V: 0.15 * I * (M - V) - (death + u) * V
cost: illness * I + 100 * u^2
