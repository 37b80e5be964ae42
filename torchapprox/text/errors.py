"""Other libraries' errors, as messages for the user."""


def one_line(error: BaseException) -> str:
    """An error's message on one line, for a table cell or a command's last line."""
    return " ".join(str(error).split()) or type(error).__name__
