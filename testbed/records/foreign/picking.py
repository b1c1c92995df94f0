"""`--var`: choosing one array among a file's named arrays.

The option is a name, a pattern such as `user{:}.channel` or `rx*`, or several of those with commas
between them. Real arrays pair up as real and imaginary parts. If several arrays remain, they are
stacked along a new first axis.
"""

import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

from testbed.errors import InputError
from testbed.records.foreign.stored import PART_NAMES, Stored, join_parts, stack

_MOST_LISTED = 20
_MAX_WILDCARDS = 4
# The IIO Oscilloscope saves I as an even channel and Q as the next, or as voltage0_i and _q.
_IIO_CHANNEL = re.compile(r"(.*voltage)(\d{1,4})(_[iq])?")
_PHASE = re.compile(r"(?<!in)(?<!in.)phase|angle")
_WILDCARD = re.compile(r"(\*|[{(](?:\*|\d{0,9}:(?:\d{0,9}|end))[})])")
_INDEX = re.compile(r"(?<=[{(])\d+(?=[})])")


@dataclass(frozen=True)
class Variables:
    """A file's arrays by name. `option` is the flag that error messages tell the user to give."""

    path: Path
    arrays: dict[str, Stored]
    option: str = "--var"

    def pick(self, var: str | None, notes: list[str]) -> Stored:
        """Return what `var` names, or else the only array that can be meant."""
        if not self.arrays:
            raise InputError(
                f"{self.path} holds no array of numbers. Check that it is the right file."
            )
        if "" in self.arrays:  # The one array of an .npy file has no name.
            var = ""
        elif var is None:
            var = self.default_var(notes)
        words = [var] if var in self.arrays else re.split(r",(?![^{(]*[})])", var)
        words = [word.strip() for word in words]
        parts = [self._gather(word) for word in words]
        if len(parts) > 1:
            return self._combine(words, parts, notes)
        if (name := self._find_name(var)) and (pair := self._pair_with(name)):
            notes.append(
                f"{self.path}: {name} is real, and was read without the other part that lies "
                f"beside it. {self._option_text(','.join(pair))} reads both."
            )
        return parts[0]

    def default_var(self, notes: list[str]) -> str:
        """Return the `--var` for the only array, or the only real pairs, that can be meant."""
        names = [key for key, array in self.arrays.items() if array.size > 1] or list(self.arrays)
        names = [key for key in names if self.arrays[key].is_complex] or names
        if len(names) == 1:
            return names[0]
        if len(names) <= _MOST_LISTED**2 and not self.arrays[names[0]].is_complex:
            pairs = self._pairs(sorted(names, key=_natural_order))
            from_iio = 2 * len(pairs) == len(names) and all(map(_IIO_CHANNEL.fullmatch, names))
            if len(pairs) == 1 or from_iio:
                var = ",".join(name for pair in pairs for name in pair)
                notes.append(
                    f"{self.path}: real arrays were paired, as by {self._option_text(var)}."
                )
                return var
        largest = max(names, key=lambda name: self.arrays[name].size)
        raise InputError(
            f"{self.path} holds several arrays: {self._listing()}. {self._suggestion(largest)}"
        )

    def _gather(self, word: str) -> Stored:
        """Return the array with this name, or a pattern's arrays with an axis for each wildcard."""
        if (name := self._find_name(word)) is not None:
            return self._non_empty(name)
        matches = dict(self._matches(word))
        if not matches:
            raise InputError(
                f'{self.path} has no array of numbers called "{word}". It holds {self._listing()}. '
                + self._suggestion(self._nearest(word))
            )
        imaginary = dict(self._pairs(matches.values()))
        if 2 * len(imaginary) == len(matches):
            matches = {key: name for key, name in matches.items() if name in imaginary}
            arrays = {name: self._joined(name, imaginary[name]) for name in imaginary}
            if len(arrays) == 1:
                return arrays.popitem()[1]
        else:
            arrays = {name: self._non_empty(name) for name in matches.values()}
        self._require_alike(arrays)
        return self._stack_grid(word, {key: arrays[name] for key, name in matches.items()})

    def _stack_grid(self, word: str, arrays: dict[tuple[str, ...], Stored]) -> Stored:
        if () in arrays:
            return arrays[()]
        groups: dict[str, dict[tuple[str, ...], Stored]] = {}
        for key, array in arrays.items():
            groups.setdefault(key[0], {})[key[1:]] = array
        if len({frozenset(group) for group in groups.values()}) > 1:
            raise InputError(
                f"{self.path}: the arrays of {word} do not fill a grid. "
                f"Use one wildcard in {self.option}, or ranges such as {{1:4}}."
            )
        return stack(
            [self._stack_grid(word, groups[key]) for key in sorted(groups, key=_natural_order)]
        )

    def _combine(self, words: list[str], parts: list[Stored], notes: list[str]) -> Stored:
        """Stack the arrays of several words, pairing real ones as real and imaginary parts."""
        self._require_alike(dict(zip(words, parts, strict=True)))
        if any(part.is_complex for part in parts) or len(parts) % 2:
            return stack(parts)
        if phase := next((word for word in words if _PHASE.search(word.lower())), None):
            raise InputError(
                f"{self.path}: {self.option} pairs real and imaginary parts, and {phase} is a "
                "phase. Save the complex array, magnitude × exp(j phase)."
            )
        if len(parts) == 2:
            return join_parts(self.path, *parts)
        pairs = self._pairs(name for word in words if (name := self._find_name(word)))
        if 2 * len(pairs) == len(parts):
            return stack([self._joined(*pair) for pair in pairs])
        notes.append(f"{self.path}: the {len(parts)} real arrays were read as I and Q in turn.")
        in_turn = zip(parts[::2], parts[1::2], strict=True)
        return stack([join_parts(self.path, *pair) for pair in in_turn])

    def _require_alike(self, arrays: dict[str, Stored]) -> None:
        first, array = next(iter(arrays.items()))
        for name, other in arrays.items():
            if other.shape != array.shape:
                raise InputError(
                    f"{self.path}: {first} is {array} and {name} is {other}, so they cannot be "
                    f"joined. Choose arrays of one shape with {self.option}."
                )

    def _non_empty(self, name: str) -> Stored:
        if not (array := self.arrays[name]).size:
            what = f"the array {name}".strip()
            raise InputError(
                f"{self.path}: {what} is empty, {array.shape}. Choose or save another."
            )
        return array

    def _joined(self, real: str, imaginary: str) -> Stored:
        return join_parts(self.path, self._non_empty(real), self.arrays[imaginary])

    @cached_property
    def _by_lower_case(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.arrays:
            names.setdefault(name.lower(), []).append(name)
        return names

    def _find_name(self, word: str) -> str | None:
        """Return the name that a word means, ignoring case and taking HDF5's slashes for dots."""
        if word in self.arrays:
            return word
        alike = self._by_lower_case.get(_dotted(word).lower(), [])
        return alike[0] if len(alike) == 1 else None

    def _matches(self, word: str) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield what each wildcard stands for, and the name, for every name that matches."""
        pieces = _WILDCARD.split(_dotted(word))
        wildcards = pieces[1::2]
        if not 0 < len(wildcards) <= _MAX_WILDCARDS:
            return
        pieces[::2] = map(re.escape, pieces[::2])
        pieces[1::2] = (r"([^.]*)" if w == "*" else rf"\{w[0]}(\d+)\{w[-1]}" for w in wildcards)
        pattern = re.compile("".join(pieces))
        for name in self.arrays:
            if (match := pattern.fullmatch(name)) and all(
                map(_in_range, wildcards, match.groups())
            ):
                yield match.groups(), name

    def _imaginary_part(self, name: str) -> str | None:
        """Return the name of the array that is this one's imaginary part, by name and shape."""
        real = self.arrays[name]
        for other in map(
            self._find_name, () if real.is_complex else _imaginary_names(name.lower())
        ):
            if other and not (array := self.arrays[other]).is_complex and array.shape == real.shape:
                return other
        return None

    def _pairs(self, names: Iterable[str]) -> list[tuple[str, str]]:
        among = dict.fromkeys(names)
        pairs = ((name, self._imaginary_part(name)) for name in among)
        return [(real, imaginary) for real, imaginary in pairs if imaginary and imaginary in among]

    def _pair_with(self, name: str) -> tuple[str, str] | None:
        if (array := self.arrays[name]).is_complex:
            return None
        if imaginary := self._imaginary_part(name):
            return name, imaginary
        alike = (key for key, other in self.arrays.items() if other.shape == array.shape)
        return next(((key, name) for key in alike if self._imaginary_part(key) == name), None)

    @cached_property
    def _families(self) -> dict[str, list[str]]:
        """The names grouped by pattern, so that a group differs only in its MATLAB indices."""
        families: dict[str, list[str]] = {}
        for name in self.arrays:
            families.setdefault(_INDEX.sub(":", name), []).append(name)
        return families

    def _listing(self) -> str:
        """List the largest arrays in the file's order, and scalars only if nothing else exists."""
        families = list(self._families.values())
        largest = sorted(families, key=lambda names: -self.arrays[names[0]].size)[:_MOST_LISTED]
        shown = [names for names in largest if self.arrays[names[0]].size > 1] or largest
        entries = []
        for names in families:
            if names in shown:
                span = f"{names[0]} to {names[-1]}" if len(names) > 1 else names[0]
                entries.append(f"{span}: {self.arrays[names[0]]}")
        return ", ".join([*entries, "…"] if len(families) > len(shown) else entries)

    def _nearest(self, word: str) -> str:
        """Name the largest array in the cell or structure `word`, or else a similar name."""
        firsts = [names[0] for names in self._families.values()]
        bare = re.sub(r"[{(][^})]*[})]", "", _dotted(word)).lower()
        by_bare = {re.sub(r"[{(]\d+[})]", "", name).lower(): name for name in firsts}
        near = [name for key, name in by_bare.items() if f"{key}.".startswith(f"{bare}.")]
        near = near or [name for key, name in by_bare.items() if key.endswith(f".{bare}")]
        near = near or [by_bare[key] for key in get_close_matches(bare, by_bare, n=1)] or firsts
        return max(near, key=lambda name: self.arrays[name].size)

    def _suggestion(self, name: str) -> str:
        """Suggest a `--var` for this array, and one for its whole family if that stacks."""
        parts = self._pair_with(name) or (name,)
        advice = f"Choose one, as with {self._option_text(','.join(parts))}"
        indices = list(_INDEX.finditer(name))
        for index in reversed(indices):
            pattern = f"{name[: index.start()]}:{name[index.end() :]}"
            shapes = [self.arrays[other].shape for _, other in self._matches(pattern)]
            if len(parts) == 1 and len(shapes) > 1 and len(set(shapes)) == 1:
                return f"{advice}, or stack all {len(shapes)} with {self._option_text(pattern)}."
        return f"{advice}."

    def _option_text(self, var: str) -> str:
        return f"{self.option} {shlex.quote(var)}"


def _dotted(word: str) -> str:
    return word.strip("/").replace("/", ".")


def _natural_order(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts rx2 before rx10."""
    parts = re.findall(r"(\d{1,18})|(\D+)", text)
    return [(int(digits) if digits else -1, letters) for digits, letters in parts]


def _in_range(wildcard: str, found: str) -> bool:
    """Return whether an index is in a range such as {2:5}, which as in MATLAB includes its end."""
    first, colon, last = wildcard[1:-1].replace("end", "").partition(":")
    return not colon or int(first or 1) <= int(found) <= int(last or found)


def _imaginary_names(name: str) -> Iterator[str]:
    """Yield the lower-case names that the imaginary part of the array `name` may have."""
    if (iio := _IIO_CHANNEL.fullmatch(name)) and not iio[3] and int(iio[2]) % 2 == 0:
        yield f"{iio[1]}{int(iio[2]) + 1}"
    for real, imaginary in PART_NAMES:
        for match in re.finditer(real, name):
            yield name[: match.start()] + imaginary + name[match.end() :]
    yield from (f"{name}_imag", f"{name}_im")
