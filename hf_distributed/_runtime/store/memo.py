"""Asking a store about a stage's inputs only once.

A stage finds its files and reads their footers several times, as it checks them, guesses their
columns and hashes them. On an object store each time takes a dozen requests in turn.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_ANSWERS = 256
_answers: ContextVar[dict[Hashable, Any] | None] = ContextVar("answers", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Within this context, this thread takes its inputs to stay as it first saw them."""
    outer = _answers.get()
    token = _answers.set({} if outer is None else outer)
    try:
        yield
    finally:
        _answers.reset(token)


def remembered(question: Hashable, ask: Callable[[], T]) -> T:
    """``ask()``, or its earlier answer if this thread is `remembering`. An error is not kept."""
    if (answers := _answers.get()) is None:
        return ask()
    answer: T = answers[question] if question in answers else ask()
    if len(answers) < _MOST_ANSWERS:
        answers[question] = answer
    return answer
