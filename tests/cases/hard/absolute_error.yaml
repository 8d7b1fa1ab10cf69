# Bring an error to zero when its absolute value is what costs: it lands softly, and then rests on the corner.
time: {end: 5}
initial: {x: 2}
controls: {u: [-5, 5]}
dynamics: {x: u}
cost: abs(x) + u^2 / 2
