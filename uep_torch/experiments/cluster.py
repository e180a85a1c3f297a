import contextlib
@contextlib.contextmanager
def backend_for(settings, config):
    yield config
