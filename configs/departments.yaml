# The paper's workplace as n departments that mix through a graphon W. States are shares of a department.
# With spread = 0 all mix alike, and this is the workplace example for any n.
time: {end: 40, unit: days}

groups: {department: n}
indices: {g: department, h: department}

parameters:
  n: 4
  spread: 0.5
  sociability[g]: (g - 0.5) / n
  W[g, h]: 1 + spread * (4 * sociability[g] * sociability[h] - 1)
  beta_v: 0.18
  beta_s: 0.30
  kappa: 0.20
  gamma: 0.13
  delta: 0.18
  omega: 0.02
  I_high: 0.043
  I_low: 0.033

initial:
  V[g]: 0.10
  S[g]: 0.74
  E[g]: 0.05
  I[g]: 0.01
  J[g]: 0.05
  R[g]: 0.05

definitions:
  exposure[g]: sum(W[g, h] * I[h]) / n
  prevalence: sum(I) / n

controls:
  u_j[g]: [0, 0.04]

flows:
  V[g] -> E[g]: beta_v * V[g] * exposure[g]
  S[g] -> E[g]: beta_s * S[g] * exposure[g]
  E[g] -> I[g]: kappa * E[g]
  I[g] -> J[g]: u_j[g] * I[g]
  I[g] -> R[g]: gamma * I[g]
  J[g] -> R[g]: delta * J[g]
  R[g] -> S[g]: omega * R[g]

phases:
  - name: office
    cost: sum(400*I + 120*J + 100*u_j^2) / n
    until: prevalence >= I_high

  - name: wfh
    states: [H_v, H_s, V, S, E, I, J, R]
    jump: {H_v: 0, H_s: 0}
    controls:
      u_sigma_v[g]: [0, 0.25]
      u_sigma_s[g]: [0, 0.25]
    flows:
      V[g] -> H_v[g]: u_sigma_v[g] * V[g]
      S[g] -> H_s[g]: u_sigma_s[g] * S[g]
    cost: 5 + sum(1200*I + 150*J + 40*H_v + 60*H_s + 100*u_j^2 + 200*u_sigma_v^2 + 180*u_sigma_s^2) / n
    until: optimal

  - name: protocol
    states: [H_s, V, S, E, I, J, R]
    jump:
      V[g]: V[g] + H_v[g]
    controls:
      u_v[g]: [0, 0.05]
      u_sigma_s[g]: [0, 0.1]
    flows:
      S[g] -> H_s[g]: u_sigma_s[g] * S[g]
      H_s[g] -> V[g]: u_v[g] * H_s[g]
    cost: 2.5 + sum(1100*I + 140*J + 80*H_s + 100*u_j^2 + 160*u_v^2 + 120*u_sigma_s^2) / n
    until: prevalence <= I_low

  - name: return
    states: [V, S, E, I, J, R]
    jump:
      S[g]: S[g] + H_s[g]
    cost: sum(100*E + 950*I + 100*J + 60*u_j^2) / n

terminal_cost: sum(1500*E + 2000*I + 800*J) / n
