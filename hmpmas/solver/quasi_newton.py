"""The usual direction: the move towards the least Hamiltonian, accelerated by limited-memory BFGS."""

from __future__ import annotations

import numpy as np

from hmpmas.model.buffers import Array

_MEMORY = 8


class QuasiNewton:
    """Learns from past sweeps how the costates answer a change of the controls."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, _MEMORY, size))
        self._order: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._order)

    def forget(self) -> None:
        self._order.clear()

    def learn(self, step: Array, gradient_change: Array) -> None:
        if step @ gradient_change > 0:
            slot = self._order.pop() if len(self._order) == _MEMORY else len(self._order)
            self._steps[slot], self._changes[slot] = step, gradient_change
            self._order.insert(0, slot)

    def direction(self, gradient: Array, curvature: Array, free: Array) -> Array:
        """-inverse Hessian @ gradient in the free controls, starting from the Hamiltonian's own curvature.

        This is the two-loop recursion on inner products alone, which takes far fewer array operations.
        """
        inverse = free / curvature
        count = len(self._order)
        if not count:
            return -inverse * gradient
        steps, changes = self._steps[:count] * free, self._changes[:count]
        cross, along = (steps @ changes.T).tolist(), (steps @ gradient).tolist()
        sizes = np.einsum("ij,ij->i", self._steps[:count], changes).tolist()
        # Controls that have since come to a bound can leave a pair with no curvature.
        usable = [i for i in self._order if cross[i][i] > 1e-3 * sizes[i]]
        if not usable:
            return -inverse * gradient
        first = [0.0] * count
        for place, i in enumerate(usable):
            first[i] = (along[i] - sum([first[j] * cross[i][j] for j in usable[:place]])) / cross[i][i]
        newest = changes[usable[0]]
        inverse *= cross[usable[0]][usable[0]] / (newest @ (inverse * newest))
        middle = inverse * (gradient - np.dot(first, changes))
        back, second = (changes @ middle).tolist(), [0.0] * count
        for place in reversed(range(len(usable))):
            i = usable[place]
            second[i] = (
                first[i]
                - (back[i] + sum([second[j] * cross[j][i] for j in usable[place + 1 :]])) / cross[i][i]
            )
        return -middle - np.dot(second, steps)
