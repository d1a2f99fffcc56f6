"""This module holds sets of a subproblem's lessons as bits, which the tree program joins and compares."""

from typing import Annotated

import numpy as np

from switchopt.models.kernels import FloatGrid, Record, inline_kernel

WORDS, WORD_BITS = 4, 63  # The sign is left out, so that shifts end at zero.
MOST_LESSONS = WORDS * WORD_BITS


class LessonSet(Record):
    words: Annotated[np.ndarray, (np.int64, WORDS), 0]


def add_lesson(sets: np.ndarray, rows: np.ndarray, lesson: int) -> None:
    """Add the lesson with this number to some rows of an array of sets."""
    word, bit = divmod(lesson, WORD_BITS)
    sets["words"][rows, word] |= 1 << bit


@inline_kernel
def clear_lessons(lessons: LessonSet) -> None:
    """Make the set empty."""
    for word in range(WORDS):
        lessons.words[word] = 0


@inline_kernel
def unite(lessons: LessonSet, one: LessonSet, other: LessonSet) -> None:
    """Give the set the lessons that either of these two has. It may be one of them."""
    for word in range(WORDS):
        lessons.words[word] = one.words[word] | other.words[word]


@inline_kernel
def intersect(lessons: LessonSet, one: LessonSet, other: LessonSet) -> None:
    """Give the set the lessons that both of these two have. It may be one of them."""
    for word in range(WORDS):
        lessons.words[word] = one.words[word] & other.words[word]


@inline_kernel
def add_common(lessons: LessonSet, one: LessonSet, other: LessonSet) -> bool:
    """Add the lessons that both of these two have, and return whether any is new."""
    new = 0
    for word in range(WORDS):
        new |= one.words[word] & other.words[word] & ~lessons.words[word]
        lessons.words[word] |= one.words[word] & other.words[word]
    return new != 0


@inline_kernel
def next_extra(one: LessonSet, other: LessonSet, start: int) -> int:
    """Return the first lesson from `start` on that only the first set has, or else `MOST_LESSONS`."""
    for word in range(start // WORD_BITS, WORDS):
        lesson = max(start, word * WORD_BITS)
        bits = (one.words[word] & ~other.words[word]) >> (lesson - word * WORD_BITS)
        while bits:
            if bits & 1:
                return lesson
            bits, lesson = bits >> 1, lesson + 1
    return MOST_LESSONS


def sums_for() -> np.ndarray:
    """Make room for a figure of each lesson, added up by byte of a set and by the value of that byte."""
    return np.zeros((8 * WORDS, 256))


@inline_kernel
def add_to_sums(sums: FloatGrid, lesson: int, figure: float) -> None:
    """Enter the figure of one lesson, after those of all earlier ones."""
    word, bit = lesson // WORD_BITS, lesson % WORD_BITS
    row, value = sums[8 * word + bit // 8], 1 << bit % 8
    for others in range(value):
        row[value + others] = row[others] + figure


@inline_kernel
def sum_of_extra(sums: FloatGrid, one: LessonSet, other: LessonSet, most: float) -> float:
    """Add up the figures of the lessons that only the first set has, but give no more than the `most`."""
    total = 0.0
    for word in range(WORDS):
        bits, row = one.words[word] & ~other.words[word], 8 * word
        while bits and total < most:
            total, bits, row = total + sums[row, bits & 255], bits >> 8, row + 1
    return min(total, most)
