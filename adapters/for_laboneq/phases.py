"""LabOne Q can replace a phase increment only if it is alone at the start of a pulse."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor

from ...pulses.instructions import Block, Channel, Instruction, Play, ShiftPhase
from ..shared.exports.playlist import Playlist, wrapped


def shift_only_at_plays(playlist: Playlist) -> Playlist:
    """The same outputs, with one phase shift before each drive pulse and none elsewhere.

    What a block leaves over goes to the next pulse. So a loop's first cycle, which inherits from
    another block than the rest do, becomes a block of its own.
    """
    zero = torch.zeros((), dtype=torch.float64)
    pending: dict[Channel, Tensor] = defaultdict(lambda: zero)

    def rewritten(block: Block, repeats: int) -> Block:
        items: list[Instruction] = []
        driven = {item.channel for item in block.instructions if isinstance(item, Play)}
        for item in block.instructions:
            if isinstance(item, ShiftPhase):
                count = 1 if item.channel in driven else repeats
                pending[item.channel] = pending[item.channel] + item.phase * count
                continue
            if isinstance(item, Play) and item.channel.port == "drive":
                phase = wrapped(pending.pop(item.channel, zero))
                items.append(ShiftPhase(item.start, item.channel, phase, item.gate))
            items.append(item)
        return Block(items, block.length, repeats)

    blocks = [rewritten(block, n) for block in playlist.blocks for n in (1, block.repeats - 1) if n]
    return replace(playlist, blocks=blocks)
