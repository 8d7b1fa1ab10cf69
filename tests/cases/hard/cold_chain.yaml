# Doses ordered beyond what the cold chain carries are lost: how many should be ordered? The optimum rests on that limit.
time: {end: 130, unit: days}
parameters: {beta: 0.31, gamma: 0.15, carried: 0.004}
initial: {S: 0.996, I: 0.004}
controls: {v: [0, 0.03]}
flows:
  S -> I: beta * S * I
  I ->: gamma * I
  S ->: min(v * S, carried)
cost: 10 * I + 2500 * v^2
