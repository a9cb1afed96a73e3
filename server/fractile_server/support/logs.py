"""The servers' log: one line an event, on standard error."""

import logging
import os


def configure_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s", level=logging.WARNING)
    level = logging.getLevelNamesMapping().get(os.environ.get("FRACTILE_LOG", "").upper(), logging.INFO)
    logging.getLogger("fractile").setLevel(level)
