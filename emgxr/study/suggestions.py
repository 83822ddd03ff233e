"""A `layout` or a `match` that works on the very files at hand, for a message to print."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile

from emgxr.errors import EmgError
from emgxr.study.layout import Layout, axes_of, stem_of

_LONGEST = 400
_PERSON_WORDS = "s|p|pp|pt|vp|id|sub|subj|subject|participant|patient|user|person|sujet|sujeto"
PERSON = re.compile(rf"(?i)(?<![a-z])(?:{_PERSON_WORDS}|proband)[-_ ]?\d+")
_DIM_WORDS = {"ses": "session", "sess": "session", "rep": "repetition", "cond": "condition"}
_DIM_WORDS |= {w: w for w in ("session", "day", "visit", "block", "run", "trial", "task")}
_DIM_WORDS |= {w: w for w in ("repetition", "condition", "gesture", "exercise")}
# A name is cut at its signs, or else between letters and digits as well.
_CUTS = (r"([-/_. ]+)", r"([-/_. ]+|(?<=[^\W\d_])(?=\d)|(?<=\d)(?=[^\W\d_]))")


def _literal(text: str) -> str:
    """A pattern with no backslash, so that it can be pasted into Python, TOML or a shell."""
    return "".join(
        c if c.isalnum() or c in "_-/ " else "." if c in '^]\\"![`$' else f"[{c}]" for c in text
    )


def _shape(name: str) -> str:
    return "[0-9]+".join(map(_literal, re.split(r"[0-9]+", name)))


def _either(patterns: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(patterns))
    return distinct[0] if len(distinct) == 1 else f"({'|'.join(distinct)})"


def _patterns(keep: Sequence[str], others: Sequence[str]) -> Iterator[str]:
    """The plainest come first."""
    yield "/"
    yield "^[^/]*$"
    yield _literal(posixpath.splitext(keep[0])[1]) + "$"
    words = re.findall(r"[^\W\d_]{2,}", keep[0])
    yield from sorted(words, key=lambda word: "emg" not in word.lower())
    shared = takewhile(lambda c: len(set(c)) == 1, zip(*map(reversed, keep), strict=False))
    yield _literal("".join(letters[0] for letters in shared)[::-1]) + "$"
    bases = [posixpath.basename(name) for name in keep]
    for form in (_shape, _literal):
        yield f"^{_either([form(name.partition('/')[0]) for name in keep])}/"
        yield f"(^|/){_either(list(map(form, bases)))}$"
        yield f"^{_either(list(map(form, keep)))}$"
    ours = " ".join(keep)
    marks = [[w for w in re.findall(r"[^\W\d_]{2,}", name) if w not in ours] for name in others]
    if all(marks):
        counts = Counter(word for some in marks for word in some)
        yield f"^(?!.*{_either([max(some, key=counts.__getitem__) for some in marks])})"
    yield f"^(?!{_either(list(map(_literal, others)))}$)"


def working_match(keep: Sequence[str], others: Sequence[str]) -> str:
    """The option that opens `keep` and none of `others`, bare if no short pattern does."""
    for pattern in _patterns(keep, others) if keep and others else ():
        if len(pattern) <= _LONGEST:
            search = re.compile(pattern).search
            if all(map(search, keep)) and not any(map(search, others)):
                return f'match="{pattern}"'
    return "match="


def working_layout(names: Sequence[str], *, people: bool = True) -> Layout | None:
    """A layout that puts the files on a grid that is more than half full, if their names allow.

    Unless `people`, the files are one person's, and no dim is the participant.
    """
    templates = [_by_fields(names, cut, people) for cut in _CUTS]
    if people:
        signs = dict.fromkeys(re.findall(r"[-_. ]", posixpath.basename(stem_of(names[0]))))
        templates += [f"{{participant}}{sign}{{trial}}" for sign in signs]
        if person := PERSON.search(stem_of(names[0])):
            word = person[0].rstrip("0123456789")
            templates[2:2] = [f"{word}{{participant}}{sign}{{trial}}" for sign in signs]
    layouts = filter(None, (fitted(template, names, 0.5) for template in templates if template))
    named = [found[0].lower() for name in names if (found := PERSON.search(name))]
    if people and len(named) == len(names):
        return next((x for x in layouts if len(first_labels(x, names)) == len(set(named))), None)
    return next(layouts, None)


def first_labels(layout: Layout, names: Sequence[str]) -> set[str]:
    """The labels along a layout's first dim, which is the participant if it has one."""
    return {labels[0] for name in names if (labels := layout.labels(name))}


def fitted(template: str, names: Sequence[str], fullness: float = 0.0) -> Layout | None:
    """The template with the files' extension, if it gives each a place of its own."""
    endings = {name[len(stem_of(name)) :] for name in names}
    with suppress(EmgError):
        layout = Layout(template + (endings.pop() if len(endings) == 1 else ""))
        rows = [row for name in names if (row := layout.labels(name))]
        if len(rows) == len(names) and '"' not in template:
            cells = math.prod(map(len, axes_of(layout.dims, rows, names).values()))
            return layout if len(names) > fullness * cells else None
    return None


def _by_fields(names: Sequence[str], cut: str, people: bool) -> str | None:
    """A template for names that are all built alike: a dim for each part that tells them apart."""
    pieces = [re.split(cut, stem_of(name)) for name in names]
    if len({tuple(row[1::2]) for row in pieces}) > 1:
        return None
    first, columns = pieces[0], list(zip(*pieces, strict=True))
    varying = [k for k in range(0, len(first), 2) if len(set(columns[k])) > 1]
    person = _person_field(columns, varying) if people else None
    if not varying or (people and person is None):
        return None
    dims = {} if person is None else {person: "participant"}
    cells = distinct = 1 if person is None else len(set(columns[person]))
    # Of two parts that say the same, a word says it better than a date.
    order = {k: (len(set(columns[k])), columns[k][0].isdigit(), k) for k in varying if k != person}
    for k in sorted(order, key=order.__getitem__):
        more = len(set(zip(*(columns[j] for j in (*dims, k)), strict=True)))
        if more > distinct and 2 * more > cells * len(set(columns[k])):
            dims[k], cells, distinct = "", cells * len(set(columns[k])), more
    unnamed = sorted(k for k, dim in dims.items() if not dim)
    for k in unnamed:
        dims[k] = _dim_name(columns, k, set(dims.values()), last=k == unnamed[-1])
    parts = (
        f"{{{dims[k]}}}" if k in dims else "*" if k in varying else t for k, t in enumerate(first)
    )
    return re.sub(r"\*(?:[-_. ]*\*)+", "*", "".join(parts))


def _person_field(columns: list[tuple[str, ...]], varying: list[int]) -> int | None:
    for k in range(0, len(columns), 2):
        titled = k >= 2 and PERSON.fullmatch("".join(c[0] for c in columns[k - 2 : k + 1]))
        if titled or 2 * sum(map(bool, map(PERSON.fullmatch, columns[k]))) >= len(columns[k]):
            return k
    return next(iter(varying), None)


def _dim_name(columns: list[tuple[str, ...]], k: int, taken: set[str], *, last: bool) -> str:
    """The word before a number, as in "run2" or "day_1", or else a likely one."""
    stems = {label.rstrip("0123456789").lower() for label in columns[k]}
    counted = len(stems) == 1
    words = {label.lower() for label in columns[k - 2]} if stems == {""} and k else stems
    own = [_DIM_WORDS[word] for word in words if len(words) == 1 and word in _DIM_WORDS]
    in_folder = ("/",) * len(columns[0]) in columns[k:]
    usual = (
        ["trial", "run"]
        if last and not in_folder
        else ["session", "block"]
        if counted
        else ["task", "condition"]
    )
    return next(dim for dim in (*own, *usual, f"part{k // 2}") if dim not in taken)
