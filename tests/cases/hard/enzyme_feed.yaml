# Michaelis-Menten kinetics by mass action, with binding 100,000 times faster than catalysis: what feed makes the most product?
time: {end: 30}
parameters: {bind: 2e5, release: 1e5, catalysis: 1, enzyme: 0.3}
initial: {S: 0.2, C: 0, P: 0}
controls: {feed: [0, 1]}
flows:
  -> S: feed
  S -> C: bind * S * (enzyme - C)
  C -> S: release * C
  C -> P: catalysis * C
cost: feed^2 + 0.05 * S
terminal_cost: -P
