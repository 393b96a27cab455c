"""LabOne Q can replace a phase increment only if it is alone at the start of a pulse."""

import math
from collections import defaultdict
from dataclasses import replace

import torch

from ...pulses.instructions import Block, Channel, Instruction, Play, ShiftPhase
from ..export.playlist import Playlist


def shift_only_at_plays(playlist: Playlist) -> Playlist:
    """The same outputs, with one phase shift before each drive pulse and none elsewhere.

    What a block leaves over goes to the next pulse. So a loop's first cycle, which inherits from
    another block than the rest do, becomes a block of its own.
    """
    pending: dict[Channel, float] = defaultdict(float)

    def rewritten(block: Block, repeats: int) -> Block:
        items: list[Instruction] = []
        driven = {item.channel for item in block.instructions if isinstance(item, Play)}
        for item in block.instructions:
            if isinstance(item, ShiftPhase):
                pending[item.channel] += float(item.phase) * (1 if item.channel in driven else repeats)
                continue
            if isinstance(item, Play) and item.channel.port == "drive":
                phase = math.remainder(pending.pop(item.channel, 0.0), math.tau)
                items.append(
                    ShiftPhase(item.start, item.channel, torch.tensor(phase, dtype=torch.float64), item.gate)
                )
            items.append(item)
        return Block(items, block.length, repeats)

    blocks = [rewritten(block, n) for block in playlist.blocks for n in (1, block.repeats - 1) if n]
    return replace(playlist, blocks=blocks)
