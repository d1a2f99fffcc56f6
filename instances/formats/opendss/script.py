"""The commands of a .dss script, split into words as the engine splits them, with its redirects followed."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from switchopt.instances.errors import InputError
from switchopt.instances.formats.text import read_text

MAX_NESTING = 20
MAX_LINES = 5_000_000
MAX_REPEATS = 1_000  # of files that have been read before, in all

_MOST_GROWTH = 100_000
_BARE = re.compile(r"[\w.+%-]+")
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_WORD = re.compile(rf"[ \t]*({_QUOTED}|(?:[^ \t,=!/]|/(?!/))*)[ \t]*([,=]?)")
_VARIABLE = re.compile(r"""(?<![^\s.,|(\[{"'])@[^\s.^,|()\[\]{}"']+""")
_CLOSING = dict(zip("\"'([{", "\"')]}", strict=True))


class Word(NamedTuple):
    """A value, and the name before its equals sign if it has one."""

    name: str
    value: str

    @property
    def quoted(self) -> str:
        """So that the engine reads this one value and no more. It reckons with what is quoted and no number."""
        if _BARE.fullmatch(self.value):
            return self.value
        for opening, closing in reversed(_CLOSING.items()):
            if closing not in self.value:
                return f"{opening}{self.value}{closing}"
        raise InputError(f"the value {self.value[:40]!r} holds every kind of quote")


@dataclass(frozen=True)
class Command:
    where: str
    verb: str  # spelt out, in lower case
    words: list[Word]


def split(line: str) -> list[Word]:
    """Up to a comment. A word may be empty, as between two commas."""
    words, name, position = [], "", 0
    line = re.sub(r"[\x00-\x08\x0a-\x1f\x7f]", " ", line).rstrip()
    while position < len(line) and (match := _WORD.match(line, position)) and (match[1] or match[2]):
        text, position = match[1], match.end()
        if text[:1] in _CLOSING:
            text = text[1:].removesuffix(_CLOSING[text[0]])
        if match[2] == "=" and not name:
            name = text
        else:
            words.append(Word(name, text))
            name = ""
    return words


def spelt_out(abbreviation: str, names: Sequence[str]) -> str | None:
    """The engine takes the first name that starts so. `names` are in lower case, in its order."""
    text = abbreviation.casefold()
    return text if text in names else next((name for name in names if text and name.startswith(text)), None)


def find_file(folder: Path, name: str) -> Path:
    """Whatever its letter case and slashes, as on Windows."""
    path = Path(name.strip().replace("\\", "/"))
    found = Path(path.anchor) if path.is_absolute() else folder
    for part in path.parts[path.is_absolute() :]:
        if not (found / part).exists() and found.is_dir():
            alike = sorted(
                entry.name
                for entry in found.iterdir()
                if entry.name.casefold() in (part.casefold(), f"{part.casefold()}.dss")
            )
            if len(alike) > 1:
                raise InputError(f"{name!r} may mean {alike[0]} or {alike[1]}")
            part = alike[0] if alike else part
        found /= part
    if not found.exists():
        raise InputError(f"there is no file {name!r} in {folder}")
    return found


class Script:
    """`folder` is where file names start from, as the commands go by."""

    def __init__(self, verbs: Sequence[str], encoding: str | None) -> None:
        self.verbs, self.encoding, self.folder = verbs, encoding, Path()
        self._variables: dict[str, str] = {}
        self._lines_read = self._repeats = 0
        self._seen: set[Path] = set()
        self.distinct_characters = 0

    def commands(self, path: Path, depth: int = 0) -> Iterator[Command]:
        self.folder, in_comment = path.parent, False
        for number, line in enumerate(self._read(path).split("\n"), 1):
            self._lines_read += 1
            in_comment |= line.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
                continue
            where = f"{path}, line {number}"
            try:
                command = self._command(where, line)
                nested = command and self._follow(command, depth)
            except (InputError, OSError) as error:
                raise InputError(f"{where}: {error}") from error
            if command and nested:
                before = self.folder
                yield from self.commands(nested, depth + 1)
                self.folder = before if command.verb == "redirect" else nested.parent
            elif command and command.verb not in ("var", "cd"):
                yield command

    def _read(self, path: Path) -> str:
        text = read_text(path, self.encoding)
        self.distinct_characters += 0 if path.resolve() in self._seen else len(text)
        self._seen.add(path.resolve())
        return text

    def _command(self, where: str, line: str) -> Command | None:
        if self._lines_read > MAX_LINES:
            raise InputError(f"the script is longer than the limit of {MAX_LINES:,} lines")
        words = split(re.sub(r"^\s*~", "~ ", line))
        if "@" in line:  # The name of a variable that is being set stays as it is.
            words = [Word(name[:1] + self._expanded(name[1:]), self._expanded(value)) for name, value in words]
        if not words or not (words[0].name or words[0].value):
            return None
        if words[0].name:  # Line.a.length=2, or a further property of the element before
            element, _, name = words[0].name.rpartition(".")
            rest = [Word(name, words[0].value), *words[1:]]
            return Command(where, "edit", [Word("", element), *rest]) if element else Command(where, "more", rest)
        if (verb := spelt_out(words[0].value, self.verbs)) is None:
            raise InputError(f"OpenDSS has no command {words[0].value[:40]!r}")
        return Command(where, "more" if verb in ("m", "~") else verb, words[1:])

    def _expanded(self, value: str) -> str:
        """A variable may stand for a whole value, a name after a dot, or an item of a list or a formula."""
        expanded = _VARIABLE.sub(lambda name: self._variables.get(name[0].casefold(), name[0]), value)
        if len(expanded) > len(value) + _MOST_GROWTH:
            raise InputError(f"its variables add more than the limit of {_MOST_GROWTH:,} characters")
        return expanded

    def _follow(self, command: Command, depth: int) -> Path | None:
        """The file that this command runs, if any."""
        if command.verb == "var":
            self._variables |= {word.name.casefold(): word.value for word in command.words}
        if command.verb not in ("redirect", "compile", "cd"):
            return None
        found = find_file(self.folder, command.words[0].value if command.words else "?")
        if command.verb == "cd":
            self.folder = found
            return None
        if depth >= MAX_NESTING:
            raise InputError(f"files are redirected more than {MAX_NESTING} deep; does one name itself?")
        self._repeats += found.resolve() in self._seen
        if self._repeats > MAX_REPEATS:
            raise InputError(f"files that were read before are redirected to more than {MAX_REPEATS:,} times")
        return found
