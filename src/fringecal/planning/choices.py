"""The kinds of data and the source angles that a config leaves a plan to choose from."""

from fringecal.config import Config
from fringecal.config.values import DataKind
from fringecal.planning.design import spread_angles

_OF_READINGS = ("switch_leak", "compression", "source_jitter")


def data_at_hand(config: Config) -> tuple[DataKind, ...]:
    """Fringes cannot fit leaks, compression or jitter, and their forecast would leave those out."""
    if config.plan.data:
        return tuple(data for data in ("fringes", "cycle", "pairs", "halves") if data in config.plan.data)
    if config.plan.most_closed_horns > 2:
        return "cycle", "pairs", "halves"
    if config.observing.data == "fringes" and not any(map(config.tolerances.width, _OF_READINGS)):
        return ("fringes",)
    return "cycle", "pairs"


def source_angles_at_hand(config: Config) -> list[tuple[float, ...]]:
    """An empty set of angles stands for the config's own."""
    counts, own = config.plan.source_angles, config.observing.source_angles_deg
    if not counts and (own or config.is_papers):
        return [()]
    return [spread_angles(count) if count > 1 or own else () for count in counts or (1, 2, 3)]
