"""Each call of the Python interface, as a user's script. `.ci/run` runs it against the wheel alone."""

import subprocess
import sys
from pathlib import Path

import hmpmas

example = subprocess.run(
    [sys.executable, "-m", "hmpmas", "example", "workplace"], capture_output=True, check=True
)
Path("workplace.yaml").write_bytes(example.stdout)
problem = hmpmas.load("workplace.yaml")

result = hmpmas.solve(problem)
assert str(result).startswith("workplace: converged, cost 1816.2")
assert result.plot()._repr_png_().startswith(b"\x89PNG")
assert result.to_dataframe(every=1)["t"].tolist() == list(range(41))
assert float(result.to_xarray()["I"][0]) == 0.01

nothing, again = hmpmas.simulate(problem), hmpmas.simulate(problem, policy=result)
assert nothing.cost > result.cost and abs(again.cost / result.cost - 1) < 1e-6

comparison = hmpmas.compare({"best": result, "nothing": nothing})
assert "simulated" in str(comparison) and comparison.plot().axes
assert comparison.to_dataframe()["cost"].idxmin() == "best"

assert hmpmas.verify(result).verified

runs = hmpmas.sweep(problem, vary={"beta_s": [0.28, 0.32]}, jobs=2, output="runs.h5")
assert runs.to_dataframe()["beta_s"].tolist() == [0.28, 0.32] and runs.plot().axes
assert runs[0].cost == hmpmas.read("runs.h5")[0].cost < result.cost
