"""How a fit's option is typed, read and described. The command's help needs this: no numpy."""

from trueup.options import Option as FitOption


def switch(help: str) -> FitOption:
    return FitOption(bool, None, help)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def on_off_or_number(text: str) -> bool | float:
    return text == "on" if text in ("on", "off") else float(text)
