"""An order of a cone's steps that stays on a few wires for long, and opens wires late."""

from collections.abc import Iterator, Sequence

Wires = Sequence[int]


def local_order(wires: Sequence[Wires], closes: Sequence[bool], room: int) -> Iterator[int]:
    """Yield the steps, which are given in the circuit's order, in runs on ``room`` wires.

    No step moves past one that closes a wire, and no wire is opened while there is another step
    to take. So no step meets a longer vector than in the order given.
    """
    opened: set[int] = set()
    begin = held = 0
    for end in range(1, len(wires) + 1):
        if not closes[end - 1] and end < len(wires):
            continue
        masks = {step: sum(1 << wire for wire in wires[step]) for step in range(begin, end)}
        followers, waiting, layers = _dependencies(wires, range(begin, end))
        openers = []
        for step in masks:
            if not opened.issuperset(wires[step]):
                opened.update(wires[step])
                openers.append(step)
                waiting[step] += 1
        ready, late = [step for step in masks if not waiting[step]], iter(openers)
        for _ in masks:
            if ready:
                # Taking the earliest layer makes a run a square of gates rather than a thin row.
                step = min([((masks[s] & ~held).bit_count(), layers[s], s) for s in ready])[2]
                ready.remove(step)
            else:
                step = next(late)
            yield step
            held = held | masks[step] if (held | masks[step]).bit_count() <= room else masks[step]
            for follower in followers[step]:
                waiting[follower] -= 1
                if not waiting[follower]:
                    ready.append(follower)
        begin = end


def _dependencies(
    wires: Sequence[Wires], steps: range
) -> tuple[dict[int, list[int]], dict[int, int], dict[int, int]]:
    """Return for each step the next ones on its wires, how many it follows, and its layer."""
    followers: dict[int, list[int]] = {step: [] for step in steps}
    waiting, layers = dict.fromkeys(steps, 0), dict.fromkeys(steps, 0)
    last: dict[int, int] = {}
    for step in steps:
        for wire in wires[step]:
            if (before := last.get(wire)) is not None:
                followers[before].append(step)
                waiting[step] += 1
                layers[step] = max(layers[step], layers[before] + 1)
            last[wire] = step
    return followers, waiting, layers
