# The workplace epidemic left to run: the office stays open and nobody is quarantined.
# It pays the office phase's low weights throughout, so compare its infections, not its cost.
name: workplace_no_intervention
time: {start: 0, end: 40, unit: days}

parameters:
  beta_v: 0.18    # transmission to the vaccinated
  beta_s: 0.30    # transmission to the unvaccinated
  kappa: 0.20     # exposed become infectious
  gamma: 0.13     # recovery
  delta: 0.18     # release from quarantine
  omega: 0.02     # waning immunity
  u_j_max: 0      # 0.04 gives quarantine alone
  k_E: 1500
  k_I: 2000
  k_J: 800

initial: {V: 0.10, S: 0.74, E: 0.05, I: 0.01, J: 0.05, R: 0.05}

flows:
  V -> E: beta_v * V * I
  S -> E: beta_s * S * I
  E -> I: kappa * E
  I -> J: u_j * I
  I -> R: gamma * I
  J -> R: delta * J
  R -> S: omega * R

controls:
  u_j: [0, u_j_max]

phases:
  - name: office
    parameters: {a_I: 400, a_J: 120, b_j: 100}
    cost: a_I*I + a_J*J + b_j*u_j^2

terminal_cost: k_E*E + k_I*I + k_J*J
