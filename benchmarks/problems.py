"""Problems of any size for speed.py, as plain mappings."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

Document = dict[str, Any]

WORKPLACE = Path(__file__).parent.parent / "configs" / "workplace.yaml"


def age_groups(count: int) -> Document:
    """A three-phase SEIR model with 4 x `count` states, and a vaccination rate for each age group."""
    groups = range(count)
    initial, forces, flows = {}, {}, {}
    for g in groups:
        initial |= {
            f"S{g}": f"0.99/{count}",
            f"E{g}": f"0.005/{count}",
            f"I{g}": f"0.005/{count}",
            f"R{g}": 0,
        }
        neighbours = " + ".join(f"I{min(max(h, 0), count - 1)}" for h in (g - 1, g, g + 1))
        forces[f"force{g}"] = f"beta*(0.6*prevalence + 0.4*{count}*({neighbours})/3)"
        flows |= {
            f"S{g} -> E{g}": f"force{g}*S{g}",
            f"E{g} -> I{g}": f"kappa*E{g}",
            f"I{g} -> R{g}": f"gamma*I{g}",
        }
    totals = {
        "prevalence": " + ".join(f"I{g}" for g in groups),
        "burden": " + ".join(f"{200 + 800 * (g + 0.5) / count:.6g}*I{g}" for g in groups),
    }
    campaign = {
        "name": "campaign",
        "controls": {f"u{g}": [0, 0.05] for g in groups},
        "flows": {f"S{g} -> R{g}": f"u{g}*S{g}" for g in groups},
        "cost": f"burden + 2 + 4000*({' + '.join(f'u{g}^2' for g in groups)})/{count}",
        "until": "optimal",
    }
    return {
        "time": {"end": 120, "unit": "days"},
        "parameters": {"beta": 0.3, "kappa": 0.25, "gamma": 0.15},
        "initial": initial,
        "definitions": totals | forces,
        "flows": flows,
        "cost": "burden",
        "phases": [{"name": "unaware", "until": "prevalence >= 0.02"}, campaign, {"name": "after"}],
    }


def ring_of_regions(count: int) -> Document:
    """5 x `count` states: equal regions that infect their neighbours, each distancing, and share their beds."""
    regions = range(count)
    initial, flows = {}, {}
    for r in regions:
        seed = float(f"{10 ** (-3 - 2 * r / max(count - 1, 1)):.4g}")
        initial |= {f"S{r}": f"1 - {seed}", f"E{r}": 0, f"I{r}": seed, f"H{r}": 0, f"R{r}": 0}
        contacts = f"(1 - travel)*I{r} + travel*(I{(r - 1) % count} + I{(r + 1) % count})/2"
        flows |= {
            f"S{r} -> E{r}": f"beta*(1 - u{r})*({contacts})*S{r}",
            f"E{r} -> I{r}": f"sigma*E{r}",
            f"I{r} -> H{r}": f"severe*gamma*I{r}",
            f"I{r} -> R{r}": f"(1 - severe)*gamma*I{r}",
            f"H{r} -> R{r}": f"discharge*H{r}",
        }
    rates = {"beta": 0.5, "sigma": 0.25, "gamma": 0.2, "discharge": 0.1}
    return {
        "time": {"end": 240, "unit": "days"},
        "parameters": rates | {"travel": 0.05, "severe": 0.03, "beds": 0.0015},
        "initial": initial,
        "controls": {f"u{r}": [0, 0.8] for r in regions},
        "flows": flows,
        "cost": f"({' + '.join(f'u{r}^2' for r in regions)})/{count}",
        "constraints": {"hospitals": f"({' + '.join(f'H{r}' for r in regions)})/{count} <= beds"},
    }


def write_network(folder: Path, count: int) -> Path:
    """3 x `count` states: towns that each meet four others, in a problem file and a table of links."""
    links = [
        f"{town + 1},{(town + step) % count + 1},{share}\n"
        for town in range(count)
        for step, share in ((0, 0.8), (1, 0.07), (-1, 0.07), (3, 0.04), (count // 2, 0.02))
    ]
    (folder / f"links{count}.csv").write_text("".join(["from,to,share\n", *links]), encoding="utf-8")
    document = {
        "time": {"end": 100},
        "groups": {"town": count},
        "indices": {"r": "town", "s": "town"},
        "parameters": {"mixing[r, s]": {"file": f"links{count}.csv", "keys": ["from", "to"]}},
        "initial": {"S[r]": "1 - I[r]", "I[r]": "0.002 * (1.1 + sin(r))", "R[r]": 0},
        "controls": {"u[r]": [0, 0.7]},
        "flows": {
            "S[r] -> I[r]": "0.35 * (1 - u[r]) * S[r] * sum(mixing[r, s] * I[s])",
            "I[r] -> R[r]": "I[r] / 6",
        },
        "cost": "sum(u[r]^2 + 40 * I[r]^2) / size(town)",
    }
    (path := folder / f"towns{count}.yaml").write_text(as_yaml(document), encoding="utf-8")
    return path


def as_yaml(document: Document) -> str:
    return yaml.safe_dump(document, sort_keys=False, width=10_000)
