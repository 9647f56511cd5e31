"""Where a litebird_sim file starts within its observation, which is where the HWP starts.

MPI ranks either hold whole observations, or each holds one of `n_blocks_time` blocks of every
observation. A file does not say which, but its rank, its indices and its start mostly show it.
"""

from typing import NamedTuple


class Piece(NamedTuple):
    """One file's place in a simulation. Times are in samples."""

    rank: int
    ranks: int
    local_index: int
    global_index: int
    start: int
    length: int
    total: tuple[float, float]  # bounds on the length of the simulation

    def offset(self, blocks: int) -> int | None:
        """The samples since the observation began, or None if there cannot be this many blocks."""
        if blocks == 1:
            return 0
        # Observations differ in length by one sample at most, and so do the blocks of each. The
        # longer come first.
        block, observations = self.rank % blocks, self.local_index + 1
        excess = self.start - (self.local_index * blocks + block) * self.length
        if self.ranks % blocks or abs(excess) > observations * blocks:
            return None
        return block * self.length + (max(excess, 0) // observations if block else 0)

    def possible_blocks(self) -> set[int]:
        """The values of `n_blocks_time` that would give this file."""
        low, high = self.total
        each, uneven = divmod(self.global_index - self.local_index, self.rank)
        found = {
            blocks
            for blocks in range(1, self.ranks + 1)
            if not uneven
            and self.offset(blocks) is not None
            and low / (self.length + 1) <= each * blocks <= high / max(self.length - 1, 1)
        }
        in_turn = 0 <= self.start - self.global_index * self.length <= self.global_index
        room = high >= self.start + (self.ranks - self.rank) * (self.length - 1)
        return found | ({1} if in_turn and room else set())
