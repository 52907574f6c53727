"""Where the runs of one population size keep their arrays, so that a checkpoint holds them."""

import numpy as np

from jaxpipe.search.ga.archive import Archive


class SavedArrays:
    """The part of a session's `state` whose keys begin with a population size, as "100/strings".

    The arrays are shared with the session, so whatever is written into them is saved. Their keys
    belong to the checkpoint format, whatever the fields and attributes are called.
    """

    def __init__(self, state: dict[str, np.ndarray], population: int) -> None:
        self._state = state
        self._prefix = f"{population}/"

    def get(self, key: str) -> np.ndarray | None:
        """The array under this key, if there is one."""
        return self._state.get(self._prefix + key)

    def put(self, key: str, array: np.ndarray) -> None:
        """Save this array, in place of any other under its key."""
        self._state[self._prefix + key] = array

    def resume(self, key: str, fresh: np.ndarray) -> np.ndarray:
        """The checkpoint's array under this key, or else `fresh`, which is then saved under it."""
        return self._state.setdefault(self._prefix + key, fresh)

    def resume_archive(self, fresh: Archive, prefix: str = "") -> Archive:
        """The checkpoint's archive whose keys have this prefix, or else a copy of `fresh`."""
        return Archive(
            cost=self.resume(f"{prefix}cost", fresh.cost.copy()),
            signature=self.resume(f"{prefix}signature", fresh.signature.copy()),
            generation=self.resume(f"{prefix}step", fresh.generation.copy()),
            designs=self.resume(f"{prefix}designs", fresh.designs.copy()),
            least_deficit=self.resume(f"{prefix}least_deficit", fresh.least_deficit.copy()),
            nearest=self.resume(f"{prefix}nearest", fresh.nearest.copy()),
        )
