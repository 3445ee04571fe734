"""A module that has become a package of the same name, or the other way round."""

import os
from importlib.util import spec_from_file_location

from rewire._apply.journal.journal import Journal
from rewire._loading import registry
from rewire._loading.hook import WatchedLoader
from rewire._loading.registry import LoadedModule
from rewire._model.paths import other_form


def modules_for(path: str) -> list[LoadedModule]:
    """Return the modules that run this file, or the file whose place it has taken."""
    if modules := registry.modules_at(path):
        return modules
    former = other_form(path)
    wins = os.path.basename(path) == "__init__.py" or not os.path.exists(former)
    return registry.modules_at(former) if wins else []


def filename_of(module: LoadedModule, path: str) -> str:
    return module.filename if path == module.path else other_form(module.filename)


def relocate(journal: Journal, module: LoadedModule, path: str) -> None:
    """Give a module its new file and package, which its relative imports need."""
    filename, namespace = filename_of(module, path), module.namespace
    spec = spec_from_file_location(
        module.name, filename, loader=WatchedLoader(module.name, filename)
    )
    assert spec
    values = {
        "__spec__": spec,
        "__loader__": spec.loader,
        "__file__": filename,
        "__cached__": spec.cached,
        "__package__": spec.parent,
        "__path__": spec.submodule_search_locations,
    }
    for name in values:
        journal.protect_item(namespace, name)
    namespace.update(values)
    if values["__path__"] is None:
        del namespace["__path__"]
    journal.after_commit(registry.move, module, path, filename)
