import pytest

import cyalt_jax as cy


@pytest.fixture
def read(tmp_path):
    """Read a file made from text in which a bar ends a line."""

    def from_text(text, **options):
        (tmp_path / "counts.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return cy.read(tmp_path / "counts.csv", **options)

    return from_text
