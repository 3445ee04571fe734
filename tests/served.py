"""A real development server on loopback, and requests to it."""

import contextlib
import http.client
import socket
import threading

from harness import until

TAKEN_OVER = "restarting reloader is switched off"


class Server:
    """PORT in the command stands for a free port."""

    def __init__(self, project, command, *, plain=False, env=None):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.project = project
        start = project.python if plain else project.start
        self.program = start(*command.replace("PORT", str(self.port)).split(), env=env)

    def wait(self, path="/"):
        """Return once it answers."""

        def answers():
            assert self.program.process.poll() is None, self.program.transcript
            with contextlib.suppress(OSError):
                return self.ask(path)

        until(answers)
        return self

    def ask(self, request):
        """Return status, body and some headers for "/path" or "POST /path"."""
        method, _, path = request.rpartition(" ")
        headers = {"Content-Type": "application/json", "Origin": "http://127.0.0.1"}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 40)) as link:
            link.request(method or "GET", path, '{"name": "pen"}' if method else None, headers)
            response = link.getresponse()
            names = "X-Test", "Access-Control-Allow-Origin"
            return response.status, response.read().decode(), *map(response.getheader, names)

    def get(self, path):
        status, body, *_ = self.ask(path)
        return body if status == 200 else status

    def outcome(self):
        """Wait for a save's effect. Return the reload's event, or the reason for the restart."""
        event = self.program.event(
            lambda event: "changes" in event or event.get("text", "").startswith("restarting: ")
        )
        if "changes" in event:
            return event
        self.program.event(TAKEN_OVER)
        return event["text"]

    @contextlib.contextmanager
    def under_load(self, path="/", clients=1, pause=0.05):
        """Fail if a request for the path does, while the block runs."""
        answers, done = [], threading.Event()

        def ask():
            while not answers or not done.wait(pause):
                try:
                    answers.append(self.get(path))
                except Exception as error:
                    answers.append(error)

        threads = [threading.Thread(target=ask) for _ in range(clients)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()
        failed = [each for each in answers if type(each) is not str]
        assert not failed, f"{failed[:5]}\n{self.program.transcript}"
        assert not [event for event in self.program.events if event.get("level") == "error"]
