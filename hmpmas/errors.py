"""What the package raises. Bad input raises; a solve that fails numerically returns a status instead."""


class HmpmasError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(HmpmasError, ValueError):
    """What the user wrote or passed is wrong. The command line exits with 2."""


class SystemFailure(HmpmasError, OSError):
    """A file, disk or cluster failed. The command line exits with 1."""
