# Three alert levels on hospital occupancy. The solver chooses when each is entered, within the beds there are.
name: alert_levels
time: {end: 300, unit: days}

parameters:
  R0: 2.6
  gamma: 1/5
  waning: 1/180
  admitted: 0.025   # share of cases
  stay: 9           # days in hospital
  beds: 0.003
  calm: 4e-4        # occupancy at which all measures end
  cut: 0            # share of contacts given up

decisions:
  amber_at: [5e-4, 2e-3]
  red_at: [1e-3, 3e-3]

initial: {S: 1 - I, I: 2e-4, H: 0, R: 0}

flows:
  S -> I: (1 - cut) * R0 * gamma * S * I
  I -> H: admitted * gamma * I
  I -> R: (1 - admitted) * gamma * I
  H -> R: H / stay
  R -> S: waning * R

cost: cut^2 + 1e4 * H^2
constraints:
  capacity: H <= beds

phases:
  - name: green
    duration: [7, inf]
    exits: {amber: H >= amber_at}
  - name: amber
    parameters: {cut: 0.35}
    duration: [7, inf]
    exits: {red: H >= red_at, green: H <= calm}
  - name: red
    parameters: {cut: 0.7}
    duration: [14, inf]
    exits: {amber: H <= 0.6 * red_at}
