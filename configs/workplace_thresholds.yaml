# The workplace problem with its two thresholds left to the solver. If prevalence climbs
# back to I_high after the return, people go home again.
name: workplace_thresholds
time: {start: 0, end: 120, unit: days}

parameters:
  beta_v: 0.18    # transmission to the vaccinated
  beta_s: 0.30    # transmission to the unvaccinated
  kappa: 0.20     # exposed become infectious
  gamma: 0.13     # recovery
  delta: 0.18     # release from quarantine
  omega: 0.02     # waning immunity
  u_j_max: 0.04
  u_v_max: 0.05
  k_E: 1500
  k_I: 2000
  k_J: 800

decisions:
  I_high: [0.02, 0.06]    # prevalence that sends people home
  I_low: [0.001, 0.019]   # prevalence that brings them back

initial: {V: 0.10, S: 0.74, E: 0.05, I: 0.01, J: 0.05, R: 0.05}

flows:            # shared by every phase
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
    exits: {wfh: I >= I_high}

  - name: wfh
    states: [H_v, H_s, V, S, E, I, J, R]
    jump: {H_v: 0, H_s: 0}
    controls: {u_sigma_v: [0, 0.25], u_sigma_s: [0, 0.25]}
    flows:
      V -> H_v: u_sigma_v * V
      S -> H_s: u_sigma_s * S
    parameters: {a_I: 1200, a_J: 150, a_Hv: 40, a_Hs: 60, b_j: 100, b_sigma_v: 200, b_sigma_s: 180, c: 5}
    cost: a_I*I + a_J*J + a_Hv*H_v + a_Hs*H_s + c + b_j*u_j^2 + b_sigma_v*u_sigma_v^2 + b_sigma_s*u_sigma_s^2
    exits: {protocol: optimal}

  - name: protocol
    states: [H_s, V, S, E, I, J, R]
    jump: {V: V + H_v}
    controls: {u_v: [0, u_v_max], u_sigma_s: [0, 0.1]}
    flows:
      S -> H_s: u_sigma_s * S
      H_s -> V: u_v * H_s
    parameters: {a_I: 1100, a_J: 140, a_Hs: 80, b_j: 100, b_v: 160, b_sigma_s: 120, c: 2.5}
    cost: a_I*I + a_J*J + a_Hs*H_s + c + b_j*u_j^2 + b_v*u_v^2 + b_sigma_s*u_sigma_s^2
    exits: {return: I <= I_low}

  - name: return
    states: [V, S, E, I, J, R]
    jump: {S: S + H_s}
    parameters: {a_E: 100, a_I: 950, a_J: 100, b_j: 60}
    cost: a_E*E + a_I*I + a_J*J + b_j*u_j^2
    exits: {wfh: I >= I_high}

terminal_cost: k_E*E + k_I*I + k_J*J
