"""Which checkpoints stay on disk: the last two, and at most two more for `fractile rewind` to go back to."""

import logging
from collections.abc import Sequence

from fractile_protocol.errors import StateError
from fractile_server.storage.checkpoint import Checkpoint
from fractile_server.storage.folder import StateFolder

log = logging.getLogger("fractile.checkpoint")


def prune(folder: StateFolder, *, doubted: int, running: int, supersede: bool) -> None:
    """Remove the checkpoints that are no longer needed, just after one was written.

    Args:
        doubted: A bitmap, by number, of the members that are suspects or have diverged.
        running: Likewise of those with an open run, which may yet turn out wild.
        supersede: The new checkpoint stands for the same moment as the one before it. It then takes that
            one's place, and does not push an older one out.
    """
    names = folder.checkpoint_names()
    fallback = names[-3:-2] if supersede and len(names) > 2 else names[-2:-1]
    kept = {*fallback, *names[-1:]}
    if doubted | running:
        readable = [each for name in names if (each := _readable(folder, name))]
        points = rewind_points([each.contributors for each in readable], doubted, running)
        kept.update(readable[place].path.name for place in points)
    for name in names:
        if name not in kept:
            folder.remove_checkpoint(name)


def rewind_points(contributors: Sequence[int], doubted: int, running: int) -> set[int]:
    """The places of the checkpoints to keep for a rewind, from the bitmap of members in each, oldest first.

    A member is often many checkpoints old when it blows up. So one checkpoint is kept that holds only members
    that ended well, and a later one waits to take its place when its own members have ended too. Once there
    is a doubted member, the last checkpoint without it is kept instead of the one that waits.
    """
    clean = [place for place, members in enumerate(contributors) if not members & doubted]
    settled = [place for place in clean if not contributors[place] & running][-1:]
    later = [place for place in clean if place > max(settled, default=-1)]
    return {*settled, *(later[-1:] if contributors and contributors[-1] & doubted else later[:1])}


def make_room(folder: StateFolder, latest: Checkpoint | None) -> bool:
    """Give up the checkpoint before `latest`, unless it is the only other one. Returns whether it did.

    The older ones are worth more: a rewind needs them, and they too can stand in for a damaged `latest`.
    """
    names = folder.checkpoint_names(up_to=latest) if latest else []
    if len(names) <= 2:
        return False
    log.warning("the disk is full: removing %s to make room for the next checkpoint", names[-2])
    folder.remove_checkpoint(names[-2])
    return True


def _readable(folder: StateFolder, name: str) -> Checkpoint | None:
    try:
        checkpoint = folder.checkpoint(name)
        _ = checkpoint.contributors
    except StateError:
        return None
    return checkpoint
