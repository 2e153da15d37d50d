"""What the coordinator saves in the folder, so that it can be killed and go on."""

from typing import Any

import numpy as np

from kras.errors import InputError, notify
from kras.search.negotiation.mailbox import Mailbox


class SavedState:
    """Which choice of filters is being tried, the iterations of those before it, and ADMM's own state."""

    def __init__(self, mailbox: Mailbox, subject: str) -> None:
        self._mailbox, self._subject = mailbox, subject
        self.choice = self.iterations = 0
        self.agreed = False
        self._arrays: dict[str, np.ndarray] = {}
        try:
            saved = mailbox.read("coordinator")
            if saved and saved.text("subject") == subject:
                arrays = saved.table("admm")
                self._arrays = {key: np.array(value, float) for key, value in arrays.entries.items()}
                self.choice, self.iterations = saved.integer("choice"), saved.integer("iterations")
                self.agreed = saved.flag("agreed")
                notify(f"going on from the negotiation saved in {mailbox.folder}")
        except ValueError as error:
            saved = None
            notify(f"{error}. The negotiation starts from the beginning.")
        if saved and saved.flag("agreed") and not self.agreed:
            raise InputError(
                f"{mailbox.folder}: it holds the contracts of another negotiation. Name a new folder."
            )

    def load(self) -> dict[str, np.ndarray]:
        """ADMM's own state, or nothing before its first iteration."""
        return self._arrays

    def save(self, **arrays: Any) -> None:
        """Writes the counts, with these arrays as ADMM's state."""
        self._arrays = {key: np.asarray(value) for key, value in arrays.items()}
        entries = {key: getattr(self, key) for key in ("choice", "iterations", "agreed")}
        admm = {key: value.tolist() for key, value in self._arrays.items()}
        self._mailbox.send("coordinator", {"subject": self._subject, **entries, "admm": admm})
