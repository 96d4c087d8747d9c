"""Small pieces of sentences."""


def listing(items: list[str], total: int | None = None) -> str:
    """Some items, and how many more of `total` there are.

    >>> listing(["a", "b"], 5), listing(["a", "b", "c"])
    ('a; b; and 3 more', 'a; b; c')
    """
    more = (total or len(items)) - len(items)
    return "; ".join(items) + (f"; and {more:,} more" if more else "")


def plural(noun: str, count: float) -> str:
    """The noun, with an s unless there is one of it."""
    return noun if count == 1 else f"{noun}s"
