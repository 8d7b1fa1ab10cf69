# The clock starts at a billion: how hard, and until when, should a campaign vaccinate against a seasonal infection?
time: {start: t0, end: t0 + 140}
parameters: {t0: 1e9, gamma: 0.16}
initial: {S: 0.997, I: 0.003}
definitions:
  beta: 0.34 * (1 + 0.2 * cos(2 * pi * (t - t0) / 90))
flows:
  S -> I: beta * S * I
  I ->: gamma * I
cost: 30 * I
phases:
  - name: unaware
    until: I >= 0.012
  - name: campaign
    controls: {v: [0, 0.04]}
    flows: {S ->: v * S}
    cost: 30 * I + 0.2 + 1500 * v^2
    until: optimal
  - name: after
