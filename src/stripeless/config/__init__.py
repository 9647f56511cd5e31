"""The settings of a run, checked before any work starts."""

from stripeless.config.load import load_config
from stripeless.config.model import Config

__all__ = ["Config", "load_config"]
