"""The boundary between a reload and the user's code that it runs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rewire._apply.journal.journal import Journal
from rewire._apply.journal.observation import Observation
from rewire._apply.journal.pending_signatures import PendingSignatures
from rewire._model.errors import Refusal
from rewire._model.events import Statement
from rewire._runtime.members import Stage

_LONGEST_OBSERVATION = 1.0  # seconds


class Raised(BaseException):
    """The user's code raised `error`. Anything else that a reload raises is ours."""

    def __init__(self, error: BaseException, statement: Statement) -> None:
        self.error = error
        self.statement = statement


class UserCode:
    """Shows the user's code the new functions, and tells its errors from rewire's own."""

    def __init__(self, on_statement: Callable[[Statement | None], None] | None) -> None:
        self.stage = Stage()
        self.place: Statement | None = None
        """What is being worked on, for a refusal to point at."""
        self.ran: list[Statement] = []
        """The statements so far whose effects no rollback can undo."""
        self.lasting_effects = 0
        """How many of those will not be undone by a plugin either."""
        self.registering: Statement | None = None
        """The last statement under which a watched function stored into an old object."""
        self.last_observation: Observation | None = None
        self.seconds_of_observing = 0.0
        self._on_statement = on_statement or (lambda statement: None)
        self._preparations: list[Callable[[], None]] = []

    def before_first(self, prepare: Callable[[], None]) -> None:
        """Put work off until the user's code is about to run. An edit of bodies runs none."""
        self._preparations.append(prepare)

    def show_new_code(self) -> None:
        """Have this thread call the new code from here on, while the others keep the old."""
        while self._preparations:
            self._preparations.pop(0)()

    def has_just_made(self, value: object) -> bool:
        """Tell whether the last statement made an object, whose uses a rollback takes back."""
        seen = self.last_observation
        return bool(seen and not (seen.obstacle or seen.has_imported or seen.tracker.is_old(value)))

    @contextmanager
    def observed(
        self,
        statement: Statement,
        journal: Journal,
        signatures: PendingSignatures,
        variables: Mapping[str, object],
    ) -> Iterator[None]:
        """Run a statement, and have a rollback undo its stores if it does nothing else."""
        observation = Observation(_LONGEST_OBSERVATION, signatures, is_trial=False)
        self.last_observation = observation
        self.show_new_code()
        undos = len(journal)
        try:
            with (
                signatures.shown(),
                self.running(statement, has_effects=False),
                observation.observing(variables.values()),
            ):
                yield
            if any(write.is_by_watched_function for write in observation.writes):
                self.registering = statement
            if observation.obstacle or observation.has_imported:
                self.lasting_effects += bool(observation.obstacle) and len(journal) == undos
                if statement not in self.ran[-1:]:
                    self.ran.append(statement)
        finally:
            self.seconds_of_observing += observation.overhead
            if not observation.obstacle:
                journal.on_rollback(observation.undo)

    @contextmanager
    def running(self, statement: Statement, *, has_effects: bool = True) -> Iterator[None]:
        """Blame the statement for whatever the block raises."""
        self.show_new_code()
        self.place = statement
        self._on_statement(statement)
        try:
            yield
        except (Raised, Refusal):
            raise
        except BaseException as error:
            raise Raised(error, statement) from None
        else:
            if has_effects and statement not in self.ran[-1:]:
                self.ran.append(statement)
        finally:
            self._on_statement(None)
