"""How the command learns what has been read, so that it can report on it."""

from typing import Any


class ReadObserver:
    def see_matrix(self, X: Any, seconds: float) -> None:
        """All the rows of svmlight files, if one process has read them."""

    def see_labels(self, labels: Any) -> None:
        """Each label is shown once, however many epochs there are."""

    def finish(self) -> None:
        """All labels have been shown. Over MPI, every rank gets here."""
