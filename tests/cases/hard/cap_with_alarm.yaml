# Restrictions begin at an alarm and cost a daily fee: how strict, and until when, if the wards may never overflow?
time: {end: 260, unit: days}
parameters: {beta: 0.42, gamma: 0.2, admitted: 0.04, discharge: 0.125, beds: 0.0025, alarm: 0.01, fee: 0.03}
initial: {S: 0.9998, I: 2e-4, H: 0}
flows:
  S -> I: beta * S * I
  I -> H: admitted * gamma * I
  I ->: (1 - admitted) * gamma * I
  H ->: discharge * H
constraints:
  wards: H <= beds
phases:
  - name: unaware
    until: I >= alarm
  - name: restricted
    controls: {u: [0, 0.7]}
    flows: {S -> I: beta * (1 - u) * S * I}
    cost: u^2 + fee
    until: optimal
  - name: lifted
