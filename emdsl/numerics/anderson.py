"""Anderson acceleration of a fixed-point iteration."""

from __future__ import annotations

import numpy as np

from emdsl.numerics.arrays import Floats


class Anderson:
    """Callers check each proposal against their objective, and `forget` after a bad one."""

    def __init__(self, memory: int = 8) -> None:
        self.memory = memory
        self._images: list[Floats] = []
        self._moves: list[Floats] = []

    def forget(self) -> None:
        self._images, self._moves = [], []

    def propose(self, point: Floats, image: Floats) -> Floats:
        """The mix of recent images whose moves cancel best; `image` itself while there is no history."""
        self._images = [*self._images[-self.memory :], image]
        self._moves = [*self._moves[-self.memory :], image - point]
        if len(self._images) == 1:
            return image
        mix = np.linalg.lstsq(np.diff(self._moves, axis=0).T, self._moves[-1], rcond=1e-10)[0]
        return image - np.diff(self._images, axis=0).T @ mix
