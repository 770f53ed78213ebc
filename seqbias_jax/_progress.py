"""One progress bar for every long loop."""

from typing import Any


def progress_bar(total: int, description: str, show: bool = True) -> Any:
    """A tqdm bar on standard error that appears only once the work has run for two seconds."""
    from tqdm import tqdm

    return tqdm(total=total, desc=description, delay=2.0, leave=False, disable=not show)
