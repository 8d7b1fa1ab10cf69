"""Direct transcription: Radau collocation with IPOPT. It shares nothing with the HMP solver but the model."""

from hmpmas.direct.solve import solve_direct

__all__ = ["solve_direct"]
