"""The little of MATLAB that case files use: matrices, arithmetic, and scaling whole columns."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError

# What MATPOWER's functions idx_bus, idx_brch and idx_gen return, in order: bus types and column numbers.
_BUS = "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_INDICES = {
    "idx_bus": dict(zip(_BUS.split(), (*range(1, 5), *range(1, 18)), strict=True)),
    "idx_brch": dict(zip(_BRANCH.split(), (*range(1, 12), *range(14, 20), 12, 13), strict=True)),
    "idx_gen": dict(zip(_GEN.split(), range(1, 11), strict=True)),
}
_READ_FIELDS = ("baseMVA", "bus", "branch", "gen", "bus_name", "dcline", "version")
_THREE_PHASE_FIELDS = ("bus3p", "line3p", "load3p", "gen3p", "xfmr3p", "shunt3p", "buslink")
_CONVERTIBLE = {"bus": {3, 4, 5, 6}, "branch": {3, 4, 5, 6, 7, 8}, "gen": {2, 3, 4, 5, 9, 10}}  # columns with a unit
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos,
    "atan": np.arctan, "abs": np.abs,
}  # fmt: skip
_TOKEN = re.compile(
    r"""(?P<space>[ \t]+|\.\.\..*\n?|[%#].*)|(?P<number>(\d+(\.(?![*/^]|\.\.)\d*)?|\.\d+)([eE][+-]?\d+)?)"""
    r"""|(?P<name>[A-Za-z_]\w*)"""
    r"""|(?P<text>(?<![\w)\]}.'])'([^'\n]|'')*'|"[^"\n]*")|(?P<sign>\.[*/^]|.|\n)""",
    re.ASCII,
)
_LONGEST_RANGE = 100_000
_HARMLESS = ("clear", "clc", "close", "format")  # A script may start with these; `clear` only before its data.
_ENDS = (";", ",", "\n", "")


def _without_block_comments(text: str) -> str:
    """They may be nested. Their lines stay, empty, so that the others keep their numbers."""
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)


@dataclass(frozen=True, slots=True)
class _Token:
    kind: str
    text: str
    line: int
    spaced: bool  # whether a space stands before it


class Case:
    """`fields` has what the file gives to the case, and `row_lines` the line of each row of its matrices."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.fields = path, dict[str, Any]()
        self.row_lines: dict[str, list[int]] = {}
        self._name, self._position, self._lines = "mpc", 0, list[int]()
        self._variables: dict[str, Any] = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan}
        self._tokens, line, spaced = [], 1, False
        for match in _TOKEN.finditer(_without_block_comments(text)):
            if match.lastgroup != "space":
                self._tokens.append(_Token(match.lastgroup or "", match[0], line, spaced))
            line, spaced = line + match[0].count("\n"), match.lastgroup == "space"
        self._tokens += [_Token("sign", "", line, False)] * 3
        try:
            with np.errstate(all="ignore"):
                while self._peek().text:
                    self._statement()
        except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
            raise error if isinstance(error, InputError) else self._refusal(str(error)) from None

    def _refusal(self, cause: str = "") -> InputError:
        cause = cause or "this statement is none of the unit conversions that can be read without running the file"
        return InputError(f"{self.path}, line {self._peek(-1).line}: {cause}; MATPOWER's savecase writes a plain case")

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[min(max(self._position + ahead, 0), len(self._tokens) - 1)]

    def _take(self, *expected: str) -> _Token:
        self._position += 1
        if expected and self._peek(-1).text not in expected:
            raise self._refusal()
        return self._peek(-1)

    def _accept(self, *texts: str) -> bool:
        self._position += (found := self._peek().text in texts)
        return found

    def _statement(self) -> None:
        first = self._take()
        if first.text == "function" and not self.fields:
            is_bracketed = self._accept("[")
            self._name = self._take().text
            if (is_bracketed and not self._accept("]")) or not self._accept("="):
                raise self._refusal("only cases of version 2, which return one struct, can be read")
            self._skip()
        elif first.text in _HARMLESS and self._peek().text != "=" and (first.text != "clear" or not self.fields):
            self._skip()
        elif first.text == "define_constants":
            self._variables |= {name: number for names in _INDICES.values() for name, number in names.items()}
        elif first.text in ("return", "end") and all(
            token.text in (*_ENDS, "end") for token in self._tokens[self._position :]
        ):
            pass
        elif first.text == "[":
            names = []
            while not self._accept("]"):
                names.append(self._take().text) if self._peek().kind == "name" else self._take(",")
            self._take("=")
            self._variables |= zip(names, _INDICES[self._take(*_INDICES).text].values(), strict=False)
        elif first.text == self._name:
            self._take(".")
            self._assign(self._take().text)
        elif first.kind == "name":
            self._take("=")
            self._variables[first.text] = self._sum()
        elif first.text in _ENDS:
            return
        else:
            raise self._refusal()
        self._take(*_ENDS)

    def _skip(self) -> None:
        depth = 0
        while self._peek().text and (depth > 0 or self._peek().text not in _ENDS):
            text = self._take().text
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))

    def _assign(self, field: str) -> None:
        if field in _THREE_PHASE_FIELDS and [self._peek(at).text for at in range(3)] != ["=", "[", "]"]:
            raise InputError(
                f"{self.path}, line {self._peek().line}: {field} is a table of the unbalanced three-phase model, "
                "which cannot be read; give those buses, lines and loads in bus and branch"
            )
        if field not in _READ_FIELDS:  # costs and the like
            self._skip()
        elif self._accept("="):
            if field in self.fields:
                raise self._refusal()
            self._lines = []
            self.fields[field] = (
                self._texts() if self._peek().text == "{" or self._peek().kind == "text" else self._sum()
            )
            self.row_lines[field] = self._lines
        elif self._take("(") and self._accept(":"):
            self._convert(field)
        else:
            self._set_cells(field)

    def _set_cells(self, field: str) -> None:
        """The cells of some rows get new figures, as when a statement opens the ties."""
        rows = self._indices()
        self._take(",")
        cells = np.ix_(rows, self._indices())
        for text in (")", "="):
            self._take(text)
        if not isinstance(self.fields.get(field), np.ndarray):
            raise self._refusal(f"{field} is used before it is set")
        self.fields[field][cells] = self._sum()

    def _texts(self) -> list[str]:
        start = self._position
        self._skip()
        return [
            token.text[1:-1].replace("''", "'")
            for token in self._tokens[start : self._position]
            if token.kind == "text"
        ]

    def _convert(self, field: str) -> None:
        """Whole columns that have a unit become a multiple of such columns."""
        self._take(",")
        columns = self._indices()
        for text in (")", "="):
            self._take(text)
        start, value = self._position, self._sum()
        tokens = [token.text for token in self._tokens[start : self._position]]
        depths = np.cumsum([(text == "(") - (text == ")") for text in tokens])
        adds = any(text in ("+", "-") and not depth for text, depth in zip(tokens, depths, strict=True))
        allowed = _CONVERTIBLE.get(field, set()) if field in self.fields else set()
        if (
            adds
            or sum(pair == ("(", ":") for pair in pairwise(tokens)) != 1
            or not set((columns + 1).tolist()) <= allowed
            or np.shape(value) != (len(self.fields[field]), len(columns))
        ):
            raise self._refusal()
        self.fields[field][:, columns] = value

    def _indices(self) -> np.ndarray:
        numbers = np.ravel(self._range())
        if not ((numbers >= 1) & (numbers == numbers.round())).all():
            raise self._refusal("an index must be a whole number from 1")
        return numbers.astype(int) - 1

    def _range(self, in_matrix: bool = False) -> Any:
        """A value, or all from one to another, as in 3:4."""
        first = self._sum(in_matrix)
        if not self._accept(":"):
            return first
        last = self._sum(in_matrix)
        if last - first > _LONGEST_RANGE:
            raise self._refusal(f"a range may have {_LONGEST_RANGE:,} figures at most")
        return np.arange(first, last + 1)

    def _sum(self, in_matrix: bool = False) -> Any:
        value = self._product()
        # In a matrix, `1 -2` is two cells.
        while self._peek().text in ("+", "-") and not (in_matrix and self._peek().spaced and not self._peek(1).spaced):
            value = value + self._product() if self._take().text == "+" else value - self._product()
        return value

    def _product(self) -> Any:
        value = self._signed()
        while self._peek().text in ("*", "/", ".*", "./"):
            sign, factor = self._take().text, self._signed()
            if np.size(factor) > 1 and (sign == "/" or (sign == "*" and np.size(value) > 1)):
                raise self._refusal()
            value = value * factor if "*" in sign else np.divide(value, factor)
        return value

    def _signed(self) -> Any:
        if self._peek().text in ("+", "-"):
            return self._signed() if self._take().text == "+" else -self._signed()
        value = self._atom()
        while self._accept("^", ".^"):
            sign = -1 if self._accept("-") else 1
            value = np.float_power(value, sign * self._atom())
        return value

    def _atom(self) -> Any:
        token = self._take()
        if token.kind == "number":
            return float(token.text)
        if token.text == "[":
            return self._matrix()
        if token.text == self._name:
            self._take(".")
            return self._part_of(self._take().text)
        if token.text in self._variables:
            return self._variables[token.text]
        if token.text != "(" and not (token.text in _FUNCTIONS and self._accept("(")):
            raise self._refusal(f"{token.text.strip()[:30] or 'the end'!r} is no number, known name or arithmetic")
        value = self._sum()
        self._take(")")
        return _FUNCTIONS.get(token.text, np.positive)(value)

    def _part_of(self, field: str) -> Any:
        if field not in self.fields:
            raise self._refusal(f"{field} is used before it is set")
        if self._peek().spaced or not self._accept("("):
            return np.copy(self.fields[field])[()]
        rows = np.arange(len(self.fields[field])) if self._accept(":") else self._indices()
        self._take(",")
        part = self.fields[field][np.ix_(rows, self._indices())]
        self._take(")")
        return part.item() if part.size == 1 else part

    def _matrix(self) -> np.ndarray:
        rows: list[list[float]] = [[]]
        lines = []
        while not self._accept("]"):
            if self._accept(";", "\n"):
                rows += [[]] if rows[-1] else []
            elif not self._accept(","):
                lines += [] if rows[-1] else [self._peek().line]
                value = self._range(in_matrix=True)
                rows[-1] += value.tolist() if np.ndim(value) == 1 else [float(value)]
                if not self._peek().spaced and self._peek().text not in (*_ENDS, "]"):
                    raise self._refusal(f"{self._peek().text[:30]!r} cannot follow a number")
        rows = [row for row in rows if row]
        for row, line in zip(rows, lines, strict=True):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"{self.path}, line {line}: this row has {len(row)} cells, and the first has {len(rows[0])}"
                )
        self._lines = lines
        return np.array(rows, float).reshape(len(rows), len(rows[0]) if rows else 0)
