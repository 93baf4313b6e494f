"""The bounds on a model's states as a short text."""

from imdpbridge._records import BoundsRecord, columns_of, parts_of
from imdpbridge._views.facts import LISTED_STATES, answer_facts, block, checker_fact, title
from imdpbridge._views.text import interval, table


def of_bounds(bounds: BoundsRecord) -> str:
    blocks = []
    for part in parts_of(bounds):
        blocks.append(block(title(part), [*answer_facts(part, "states"), checker_fact(part)]))
        if len(part.lower) <= LISTED_STATES:
            words = {name: column for name, column in columns_of(part).items() if name in ("action", "verdict")}
            rows = [
                [state, interval(low, high, 8), *(column[state] for column in words.values())]
                for state, (low, high) in enumerate(zip(part.lower, part.upper, strict=True))
            ]
            blocks[-1] += "\n" + table([["state", "bounds", *words], *rows])
    return "\n\n".join(blocks)
