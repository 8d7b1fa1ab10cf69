# Distancing that does nothing below a floor, so that the best control jumps on and off.
time: {end: 100, unit: days}
parameters: {beta: 0.3, gamma: 0.1, effect: 0.8, floor: 0.3, illness: 8}
initial: {S: 0.99, I: 0.01}
controls: {u: [0, 1]}
flows:
  S -> I: beta * (1 - effect * max(u - floor, 0)) * S * I
  I ->: gamma * I
cost: illness * I + 20 * I^2 + u^2
