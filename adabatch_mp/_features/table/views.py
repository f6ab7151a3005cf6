"""The ways to look at one field: as a trend, in coarse or fine groups, or level by level."""

import numpy as np

from .fields import even_groups
from .parts import HAT, Field, Strings, View, bin_middles

TRENDS = ("rank", "value")
GROUPINGS = (3, 6, 12, 32)  # of bins
COMMONEST = (16, 512)  # of known values; the rest make one group
PAIR_VALUE = 0.55
FARTHEST_VALUE = 8  # standard deviations


def views_of(number: int, field: Field) -> dict[str | int, View]:
    """By name, or by about how many groups they have."""
    views: dict[str | int, View] = {"levels": View(number, field.n_levels)}
    if field.is_text:
        return {"levels": View(number, field.n_levels, values=_token_values(field))}
    if field.gives_bags:
        return views
    if field.reading != "bins":
        for most in COMMONEST:
            if field.n_known > 2 * most or most == COMMONEST[-1]:
                size = min(field.n_known, most) + 2
                groups = np.arange(field.n_levels, dtype=np.int32).clip(max=size - 1)
                views[most] = View(number, size, groups)
        return views
    shares = field.shares[1:].astype(float)
    for most in GROUPINGS:
        if len(shares) > 1.5 * most:
            groups = np.append(0, 1 + even_groups(shares, most)).astype(np.int32)
            views[most] = View(number, int(groups[-1]) + 1, groups)
    if np.count_nonzero(shares) > 2 and not field.period:
        views |= _trends(number, np.asarray(field.known), shares / shares.sum())
    return views


def hats(view: View, field: Field) -> tuple[View, View]:
    """In place of a number's groups, as many knots, between which its effect is a straight line.

    A row lies between an even knot and an odd one, and each of the two views has one of them.
    """
    shares = field.shares[1:].astype(float)
    shares += 1e-3 * (shares.mean() or 1)
    ranks = shares.cumsum() - shares / 2
    ranks = (ranks - ranks[0]) / (ranks[-1] - ranks[0])
    places = (view.size - 1) * (ranks + np.arccos(1 - 2 * ranks) / np.pi) / 2  # finer at the ends

    def of_parity(parity: int) -> View:
        knots = np.rint((places - parity) / 2).clip(min=0)
        heights = np.append(1 - parity, 1 - np.abs(places - 2 * knots - parity)).clip(min=0)
        groups = np.append(0, 1 + knots).astype(np.int32)
        return View(
            view.field, int(groups[-1]) + 1, groups, heights.round(3).astype(np.float32), HAT
        )

    return of_parity(0), of_parity(1)


def _token_values(field: Field) -> np.ndarray:
    """The root of the inverse document frequency. Pairs are many and noisy, so they count less."""
    assert isinstance(field.known, Strings)
    shares = field.shares[1:-1].clip(max=1)
    values = np.sqrt(1 - np.log(np.append(shares, shares.min(initial=1) / 2)))
    spaces = np.flatnonzero(field.known.text == ord(" "))
    values[np.searchsorted(field.known.offsets, spaces, "right") - 1] *= PAIR_VALUE
    values[-1] *= PAIR_VALUE  # most of the rare tokens are pairs
    return (
        np.concatenate([[0], values[:-1], values[-1:].repeat(field.buckets)])
        .round(2)
        .astype(np.float32)
    )


def _trends(number: int, edges: np.ndarray, shares: np.ndarray) -> dict[str | int, View]:
    """One feature that rises with the bin's rank, and another if its value rises differently."""

    def standard(values: np.ndarray) -> np.ndarray:
        centred = values - shares @ values
        return centred / (np.sqrt(shares @ centred**2) or 1)

    middles = standard(bin_middles(edges / np.abs(edges).max()))
    middles = standard(middles.clip(-FARTHEST_VALUE, FARTHEST_VALUE))
    middles = middles.clip(-FARTHEST_VALUE, FARTHEST_VALUE)
    trends = {"rank": standard(shares.cumsum() - shares / 2), "value": middles}
    if shares @ (trends["rank"] * trends["value"]) > 0.995:
        del trends["rank"]
    groups = np.zeros(len(shares) + 1, np.int32)
    return {
        name: View(number, 1, groups, np.append(0, values).astype(np.float32), name)
        for name, values in trends.items()
    }
