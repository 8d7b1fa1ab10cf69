# The blend of two catalysts along a reactor that yields the most product: one, a singular mixture, then the other.
time: {end: 2.5}
parameters: {forward: 1.4, back: 8, finish: 0.9}
initial: {A: 1, B: 0, C: 0}
controls: {u: [0, 1]}
flows:
  A -> B: u * forward * A
  B -> A: u * back * B
  B -> C: (1 - u) * finish * B
terminal_cost: -C
