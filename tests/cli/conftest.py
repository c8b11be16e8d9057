from tests.cli.fixtures import folder, pixels, run  # noqa: F401
