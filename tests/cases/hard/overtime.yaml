# How much isolation pays when each case beyond what clinics can see costs overtime? The optimum rides that level.
time: {end: 200, unit: days}
parameters: {beta: 0.4, gamma: 0.17, clinics: 0.05, overtime: 60}
initial: {S: 0.998, I: 0.002}
controls: {u: [0, 0.3]}
flows:
  S -> I: beta * S * I
  I ->: (gamma + u) * I
cost: 10 * u^2 + overtime * max(I - clinics, 0)
