# The least distancing that leaves 40% of five million people uninfected, and under 500 cases on the last day.
time: {end: 180, unit: days}
parameters: {N: 5e6, beta: 0.44, gamma: 0.2}
initial: {S: N - 5000, I: 5000}
controls: {u: [0, 0.4]}
flows:
  S -> I: beta * (1 - u) * S * I / N
  I ->: gamma * I
cost: u^2
constraints:
  spared: final(S) >= 0.4 * N
  over: final(I) <= 500
