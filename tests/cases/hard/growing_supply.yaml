# Nurses give doses or isolate cases, and there are more of them each day: how should their time be split?
time: {end: 120, unit: days}
parameters: {beta: 0.33, gamma: 0.14}
initial: {S: 0.995, I: 0.005}
controls: {v: [0, inf], w: [0, 0.1]}
flows:
  S -> I: beta * S * I
  I ->: (gamma + w) * I
  S ->: v * S
cost: 10 * I + 800 * v^2 + 15 * w^2
constraints:
  nurses: v * S + 0.8 * w * I <= 0.001 + 5e-5 * t
