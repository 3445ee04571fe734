"""Lets a running worker find new tasks, and keeps each job wholly before or after an edit."""

from __future__ import annotations

from functools import partial
from weakref import WeakSet

from rewire._integrations.handover import handover
from rewire._integrations.libraries import loaded, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class Serving:
    """Renews what a worker derives from each task as it starts: its strategy and its tracer."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._gate = host.request_gate()
        self._consumers: WeakSet[Any] = WeakSet()
        self._rate_limits: dict[str, object] = {}
        self._generation = 0
        self._tracer_options: dict[Any, tuple[Any, ...]] = {}
        host.when_imported("celery.app.trace", self._patch_tracers)
        host.when_imported("celery.worker.consumer.consumer", self._patch_consumers)

    def serves(self, app: Any) -> bool:
        """Tell whether this process takes jobs for an app from the broker, or runs them."""
        return any(vars(each) is vars(app) for each in self._tracer_options)

    def refresh(self) -> None:
        self._generation += 1
        for app, (loader, hostname) in list(self._tracer_options.items()):
            for name, task in list(app._tasks.items()):
                if task.__trace__ is None:  # a child of the prefork pool does not look
                    build = loaded("celery.app.trace", "build_tracer")
                    task.__trace__ = build(name, task, loader, hostname, app=app)
        for consumer in list(self._consumers):
            self._refresh_consumer(consumer)

    def _refresh_consumer(self, consumer: Any) -> None:
        tasks = dict(consumer.app._tasks)
        for name in consumer.strategies.keys() - tasks.keys():
            del consumer.strategies[name]
        for name, task in tasks.items():
            if self._rate_limits.get(name) != task.rate_limit:  # else it would lose its count
                self._rate_limits[name] = task.rate_limit
                consumer.task_buckets[name] = consumer.bucket_for_task(task)
            consumer.strategies[name] = task.start_strategy(consumer.app, consumer)

    def _patch_tracers(self, trace: Any) -> None:
        self._host.wrap(trace, "build_tracer", self._build_tracer)

    def _build_tracer(
        self, original: Any, name: str, task: Any, /, *args: Any, **options: Any
    ) -> Any:
        build = partial(original, name, task, *args, **options)
        if options.get("eager"):
            return build()
        if len(args) == 2 and "app" in options:
            self._tracer_options[options["app"]] = args
        built: list[Any] = [self._generation, build()]

        def trace(*job: Any, **keywords: Any) -> Any:
            if built[0] != self._generation:
                built[:] = self._generation, build()
            return built[1](*job, **keywords)

        return partial(self._gate.serve, trace)

    def _patch_consumers(self, module: Any) -> None:
        require(module.Consumer, "update_strategies", "create_task_handler", "bucket_for_task")
        self._host.wrap(module.Consumer, "update_strategies", self._update_strategies)
        self._host.wrap(module.Consumer, "create_task_handler", self._create_task_handler)

    def _update_strategies(self, original: Any, consumer: Any) -> None:
        original(consumer)
        self._rate_limits = {name: task.rate_limit for name, task in consumer.app.tasks.items()}
        self._consumers.add(consumer)

    def _create_task_handler(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        handle = original(*args, **kwargs)

        def handle_once_the_pool_has_the_edit(message: Any) -> Any:
            handover.wait()
            return handle(message)

        return partial(self._gate.serve, handle_once_the_pool_has_the_edit)
