# A stock of antivirals must be used up exactly, and distancing has a budget: when should each be spent?
time: {end: 140, unit: days}
parameters: {beta: 0.48, gamma: 0.2, stock: 0.08, budget: 6}
initial: {S: 0.998, I: 0.002}
controls: {w: [0, 0.15], u: [0, 0.5]}
flows:
  S -> I: beta * (1 - u) * S * I
  I ->: (gamma + w) * I
cost: I + 20 * I^2 + 2 * w^2 + 0.1 * u^2
constraints:
  antivirals: integral(w * I) == stock
  distancing: integral(u) <= budget
