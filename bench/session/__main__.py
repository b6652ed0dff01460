import signal

from bench.processes import pipe_to_parent

# First, so that a Ctrl-C during the imports is left to the client.
pipe = pipe_to_parent(ignored=[signal.SIGINT])

from bench.session.controller import serve  # noqa: E402

serve(pipe)
