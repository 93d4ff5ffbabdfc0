"""Help with mistyped names."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_LIST = 16


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence with the nearest of `choices`, or with all of them if they are few. It starts with a space."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    if close := get_close_matches(str(word).casefold()[:200], names, n=1):
        return f" Did you mean {names[close[0]]!r}?"
    return f" Choose from: {', '.join(names.values())}." if 0 < len(names) <= _LONGEST_LIST else ""
