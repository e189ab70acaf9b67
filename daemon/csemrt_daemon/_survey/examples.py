"""The survey files that come with the package."""

from pathlib import Path

TEMPLATE = Path(__file__).with_name("template.toml")
DEMO = Path(__file__).with_name("demo.toml")
