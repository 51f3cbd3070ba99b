"""Everything sparseauto raises. A message names what is at fault and the way out."""


class Error(Exception):
    """The base of every error that sparseauto raises."""


class NotationError(Error, ValueError):
    """Subscripts, a formula or a constraint that cannot be read."""


class OperandError(Error, ValueError):
    """An operand or argument of the right type, but with a wrong shape or content."""


class OperandTypeError(Error, TypeError):
    """An operand or argument of a type or dtype that cannot be used."""


class ScheduleError(Error, ValueError):
    """An illegal directive or schedule, or a search that cannot be carried out."""


class FileError(Error, ValueError):
    """A file whose content is damaged, ambiguous or of an unknown kind."""


class FileAccessError(Error, OSError):
    """A file that cannot be opened or written."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file that does not exist."""


class SizeError(Error, MemoryError):
    """A result or temporary that cannot fit in memory."""


class NotFusedError(Error, TypeError):
    """An operation without a formula, in a function that `jit(strict=True)` decorates."""


class CompilerError(Error, RuntimeError):
    """No C compiler, or one that fails."""


class PerformanceWarning(UserWarning):
    """A loop keeps compiling, or keeps converting the same operand. The results are right all the same."""
