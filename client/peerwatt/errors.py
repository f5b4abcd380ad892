"""The errors that Peerwatt raises on purpose. Each message is written for the person who will read it."""


class PeerwattError(Exception):
    """Base of every deliberate error. `exit_code` is what the command exits with."""

    exit_code = 2


class InputError(PeerwattError, ValueError):
    """A file, setting or argument cannot be used."""

    def __init__(self, cause: str, file: object = None, line: int | None = None) -> None:
        where = [str(file)] if file is not None else []
        if line is not None:
            where.append(f"line {line}")
        super().__init__(f"{', '.join(where)}: {cause}" if where else cause)


class NodeError(PeerwattError):
    """A node cannot be reached, is the wrong one, or gave an answer that cannot be used."""


class Refused(PeerwattError):
    """The market's rules refused an action. `rule` is the contract's name for the rule."""

    exit_code = 1

    def __init__(self, rule: str, detail: str) -> None:
        super().__init__(rule, detail)
        self.rule = rule
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.rule}: {self.detail}"
