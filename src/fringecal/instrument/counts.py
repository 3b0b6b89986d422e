"""How many unknowns, equations and seconds a self-calibration has."""


def baseline_count(n_h: int, fraction: float = 1.0) -> int:
    """Baselines measured at each pointing: the nearest whole number, and at least one."""
    return max(1, int(fraction * n_h * (n_h - 1) / 2 + 0.5))


def unknown_count(n_h: int, n_q: int, n_p: int) -> int:
    """Real unknowns (Eq. 36)."""
    return 4 * n_h * n_q + 2 * n_h + 2 * n_p + 8 * n_h + 8


def data_count(n_h: int, n_q: int, n_p: int, channels: int = 5) -> int:
    """Fringes in two planes, with every baseline measured."""
    return 2 * channels * baseline_count(n_h) * n_q * n_p


def direct_size(n_h: int, n_q: int, n_p: int) -> int:
    """About how many numbers the normal equations have once their zero blocks are left out."""
    return 4 * n_h * n_q * (4 * n_h + 2 * n_p) + (6 * n_h + 2 * n_p) ** 2


def campaign_seconds(n_h: int, n_p: int, t_b: float, fraction: float = 1.0) -> float:
    """Time on source: t_b is spent on each measured baseline at each pointing."""
    return baseline_count(n_h, fraction) * n_p * t_b
