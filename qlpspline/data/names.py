"""Matching the model's names to the data's columns, and noticing those that nearly match."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from qlpspline._errors import InputError
from qlpspline.data.source import quoted

_INVISIBLE = "\ufeff\u200b"
_MISDECODED_MARK = "ï»¿"  # a UTF-8 byte-order mark, read as Latin-1
_WORD = re.compile(r"[^\W\d_]+|\d+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
# Words that leave a short name its meaning, as in "V_obs", and words that make a column another thing.
_SAME_THING = "obs|observed|meas|measured|data|counts?|conc|concentration|values?|mean|avg|raw|log10|log|ln"
_OTHER_THING = re.compile(r"sd|se|sem|std|err(or)?|var|cv|weights?|id|flag|units?|notes?|init(ial)?|dose")


def trimmed(text: str) -> str:
    return text.removeprefix(_MISDECODED_MARK).strip().strip(_INVISIBLE).strip()


def folded(text: str) -> str:
    text = trimmed(text)
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold()


def match_names(wanted: Iterable[str], available: Iterable[str], where: str = "data") -> dict[str, str]:
    """Pair names with columns: exactly, then apart from surrounding spaces, then apart from case too."""
    free = dict.fromkeys(available)
    wanted = list(dict.fromkeys(wanted))
    found = {name: name for name in wanted if name in free}
    for name in found:
        del free[name]
    for key in (trimmed, folded):
        if not free or len(found) == len(wanted):
            break
        columns_by_key = _by_key(free, key)
        for common, names in _by_key((name for name in wanted if name not in found), key).items():
            if columns := columns_by_key.get(common):
                if len(names) > 1 or len(columns) > 1:
                    raise InputError(
                        f"{where}: cannot tell how the columns {quoted(columns)} pair with the names "
                        f"{quoted(names)}, which differ only in case or spaces. Name each column exactly."
                    )
                found[names[0]] = columns[0]
                del free[columns[0]]
    return found


def resembles(column: str, name: str) -> bool:
    """Whether `column` looks like an attempt at `name`: with a unit or a suffix, a plural or a typo."""
    name_words, words = _words(name), _words(column)
    target, whole = "".join(name_words), "".join(words)
    if not target or folded(column).startswith("unnamed:"):
        return False
    if target == whole:
        return True
    if any(_OTHER_THING.fullmatch(word) and word not in name_words for word in words):
        return False
    # "hare.1" is pandas' name for a second "hare"; brackets and a slash hold units.
    bare = "".join(_words(re.sub(r"\.\d+$|[(\[/].*", "", trimmed(column))))
    if re.fullmatch(f"({_SAME_THING}){{0,2}}{target}({_SAME_THING}){{0,2}}", bare):
        return True
    if len(target) < 3:
        return bool(re.match(rf"{re.escape(folded(name))}[_ ][^\W\d_]", folded(column)))
    runs = {"".join(words[i : i + k]) for i in range(len(words)) for k in range(1, len(name_words) + 2)}
    if any(run == target or _is_plural(run, target) for run in runs):
        return True
    # Names that differ in a number or a one-letter tag, as x1 and x2 or conc_a and conc_b, are siblings.
    if any(word not in words for word in name_words if word.isdigit() or len(word) == 1):
        return False
    return _is_typo(whole, target) or _is_typo(bare, target)


def _by_key(names: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    result: dict[str, list[str]] = {}
    for name in names:
        result.setdefault(key(name), []).append(name)
    return result


def _words(text: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", _CAMEL_HUMP.sub(" ", trimmed(text)))
    return _WORD.findall("".join(c for c in letters if not unicodedata.combining(c)).casefold())


def _is_plural(a: str, b: str) -> bool:
    short, long = sorted((a, b), key=len)
    return len(short) >= 3 and long in (f"{short}s", f"{short}es", f"{short[:-1]}ies")


def _is_typo(a: str, b: str) -> bool:
    """One slip (two in a long name), where a slip adds, drops, changes or swaps letters."""
    allowed = 2 if min(len(a), len(b)) >= 8 else 1
    if max(len(a), len(b)) < 4 or abs(len(a) - len(b)) > allowed:
        return False
    return _within(a, b, allowed)


def _within(a: str, b: str, slips: int) -> bool:
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    if a == b or slips == 0:
        return a == b
    repairs = ((a[1:], b), (a, b[1:]), (a[1:], b[1:]), (a[1:2] + a[:1] + a[2:], b))
    return any(_within(x, y, slips - 1) for x, y in repairs)
