from contextlib import nullcontext as device_errors  # noqa


def for_job(backend, number):
    return backend
