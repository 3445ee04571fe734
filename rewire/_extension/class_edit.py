"""Shows a plugin's adapter the edit of one live class."""

from collections.abc import Collection, Mapping
from typing import Any

from rewire._apply.classes import drafts
from rewire._apply.classes import edit as core
from rewire._apply.classes.fields import serving
from rewire._extension.edit import Edit
from rewire._model import raw
from rewire._model.libraries import package_of


class ClassEdit:
    """Describes the edit of one live class. It is for the adapter to store the changes.

    Attributes:
        cls: The live class.
        edit: The batch that it is part of.
    """

    def __init__(self, inner: core.ClassEdit, edit: Edit, conventions: core.Conventions) -> None:
        self._inner = inner
        self._conventions = conventions
        self.edit = edit
        self.cls: type = inner.cls

    @property
    def body(self) -> Mapping[str, Any]:
        """All that the new body binds, in order. Unchanged statements give their live values."""
        return self._inner.body

    @property
    def annotations(self) -> Mapping[str, Any]:
        """The annotations of the new body."""
        return self._inner.hints

    @property
    def changed(self) -> tuple[str, ...]:
        """The names that are bound or annotated anew, or that the body has dropped."""
        return tuple({**self._inner.changed, **self._inner.scope.hints})

    @property
    def header_changed(self) -> bool:
        """Whether the bases or the keywords have changed."""
        return self._inner.rebased

    @property
    def keywords(self) -> Mapping[str, Any]:
        """The keywords of the class statement, without `metaclass`."""
        return self._inner.header.keywords if self._inner.new.keywords else {}

    @property
    def new_attributes(self) -> tuple[str, ...]:
        """The attributes that a constructor has begun to assign, and old instances may lack."""
        return tuple(self._inner.recipes)

    def store_changes(self, but: Collection[str] = ()) -> None:
        """Store the changed attributes and annotations, as the class statement would have."""
        self._inner.store_changes(but)

    def store(self, attributes: Mapping[str, object]) -> None:
        """Set attributes of the class, and have what other statements derived from them follow."""
        self._inner.store(attributes)

    def draft(
        self,
        body: Mapping[str, Any],
        annotations: Mapping[str, Any],
        keywords: Mapping[str, Any] | None = None,
        *,
        like: type | None = None,
    ) -> type:
        """Have the library's metaclass make a throwaway class, with the bases of `like` or `cls`.

        No hook of the user's hears of it, and it does not stay among the subclasses. Its name ends
        in a space, or the annotations that name the live class would refer to the draft.
        """
        cls, packages = self.cls if like is None else like, self._conventions.packages
        of_library = {n: v for n, v in body.items() if package_of(type(v)) in packages}
        namespace = drafts.without_descriptors(dict(body)) | of_library | drafts.identity_of(cls)
        namespace["__annotations__"] = dict(annotations)
        metaclasses = (each for each in raw.mro(type(cls)) if package_of(each) in packages)
        with drafts.drafting(self._inner, cls, self._conventions):
            metaclass = drafts.bare_metaclass(type(cls), next(metaclasses, type))
            draft: type = metaclass(cls.__name__ + " ", cls.__bases__, namespace, **keywords or {})
        return draft

    def note_missing(self, attribute: str, reason: str) -> None:
        """Say in the log that old instances lack an attribute, and why."""
        serving.install(self._inner, self.cls, {attribute: reason})
