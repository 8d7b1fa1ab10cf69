# Free virus is cleared a million times faster than target cells die: what dose of an antiviral is worth its side effects?
time: {end: 40, unit: days}
parameters: {source: 1e4, death: 0.01, infect: 2.4e-8, lysis: 0.7, clear: 1e4, burst: 1e6}
initial: {T: 1e6, I: 100, V: 0}
controls: {u: [0, 0.5]}
flows:
  -> T: source
  T ->: death * T
  T -> I: infect * T * V
  I ->: lysis * I
dynamics:
  V: (1 - u) * burst * I - clear * V
cost: 1e-5 * I + 1e-10 * I^2 + 8 * u^2
